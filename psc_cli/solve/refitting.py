"""How many components `--refine sky` may refit. The client chooses once, and the settled model carries the number."""

from psc_cli.running.memory import Memory

BYTES_EACH = 6800  # for one component: its values in every remembered round, its directions and a small block
_WITHOUT_A_LIMIT = 50_000


def most_refitted(memory: Memory) -> int:
    """`SettledModel.refitted` for a new solve. It follows `--memory`, and never the threads or the machine."""
    if memory.is_capped:
        return int(memory.spare / 2 / BYTES_EACH)
    return _WITHOUT_A_LIMIT
