"""What several jobs do alike."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

from psc_cli.errors import PscError
from psc_cli.execution import Pool, open_pool, progress
from psc_cli.ms.dataset import Chunk, MeasurementSet, open_set
from psc_cli.options import Model, Resources, Selection
from psc_cli.sky.load import describe
from psc_cli.solutions.types import Solutions
from psc_cli.units import quantity

Result = TypeVar("Result")


@contextmanager
def working_on(
    path: str | Path, selection: Selection, resources: Resources, *, write: bool
) -> Iterator[tuple[MeasurementSet, Pool]]:
    """A set and a pool. The pool stops before the set closes."""
    timeout = quantity(resources.lock_timeout, "duration", zero=True)
    with open_set(path, selection, write=write, timeout=timeout) as ms, open_pool(resources) as pool:
        yield ms, pool


def each_chunk(ms: MeasurementSet, pool: Pool, work: Callable[[Chunk], Result], label: str) -> list[Result]:
    """Do `work` on all the selected data."""
    pieces = ms.pieces(pool.samples)
    return list(progress(pool.map(lambda piece: work(ms.chunk(piece)), pieces), len(pieces), label))


def model_record(model: Model) -> dict[str, Any]:
    """A model as a solution table records it."""
    return asdict(model) | {"sky": [describe(name) for name in model.sky]}


def recorded_model(solutions: Solutions, changes: dict[str, Any]) -> Model | None:
    """The model that `solutions` were solved against, with `changes`. A sky model that has changed is refused."""
    record = solutions.provenance.get("model")
    if record is None:
        return Model(**changes) if changes.get("sky") else None
    for sky in [] if "sky" in changes else record["sky"]:
        try:
            same = describe(sky["name"])["sha256"] == sky["sha256"]
        except FileNotFoundError:
            raise PscError(f"the solutions' sky model {sky['name']} is gone: say where it is now with --sky") from None
        if not same:
            raise PscError(f"{sky['name']} has changed since the solve: solve again, or accept it with --sky")
    return replace(Model(**record | {"sky": tuple(sky["name"] for sky in record["sky"])}), **changes)
