"""How much of the sky a joint fit follows. The client chooses once, and the settled model carries the numbers."""

from dataclasses import replace

import numpy as np

from psc_cli.options import SettledModel
from psc_cli.running.memory import Memory

BYTES_EACH = 6800  # for one component: its values in every remembered step, its directions and a small block
ALWAYS_REFITTED = 2048  # components, whose sums cost no more than reading the data and fitting their gains a few times
MOST_REFITTED = 50_000
DETECTION = 5.0  # sigma. Refitting a component that the data cannot detect could change nothing that they show
DEFAULT_BYTES = 300_000_000


def most_in_memory(memory: Memory) -> float:
    """How many components fit in a quarter of what `--memory` leaves; infinite without it."""
    return memory.spare / 4 // BYTES_EACH if memory.is_capped else np.inf


def with_limits(model: SettledModel, memory: Memory, detected: int = MOST_REFITTED) -> SettledModel:
    """The model with its `refitted` and `refit_bytes`, if the data detect that many components.

    Both follow `--memory`, and never the threads or the machine.
    """
    refitted = int(np.clip(detected, ALWAYS_REFITTED, MOST_REFITTED))
    if not memory.is_capped:
        return replace(model, refitted=refitted, refit_bytes=DEFAULT_BYTES)
    refitted = int(min(refitted, most_in_memory(memory)))
    return replace(model, refitted=refitted, refit_bytes=min(int(memory.spare / 4), DEFAULT_BYTES))


def count_detected(powers: np.ndarray, squared_snr: float) -> int:
    """How many components the data detect, given their apparent `powers` and the `squared_snr` of them all together.

    If only a few would be left, that is all: keeping those apart would cost more than it saves.
    """
    detected = int(np.count_nonzero(powers * squared_snr > DETECTION**2 * powers.sum()))
    if 2 * len(powers) < 3 * max(detected, ALWAYS_REFITTED):
        return len(powers)
    return detected
