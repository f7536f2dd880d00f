"""Working through Measurement Sets piece by piece: here, or on a cluster whose workers read them but never write."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from psc_cli.errors import PscError
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.group import Paths, open_sets
from psc_cli.options import Resources, Selection
from psc_cli.running.cluster import on_cluster
from psc_cli.running.pool import Pool, open_pool, progress


class Recipe(Protocol):
    """A job in a form that can be sent to another process."""

    def open(self, ms: MeasurementSet, pool: Pool) -> Callable[[Any], Any]:
        """The function that does one item, using the pool for all heavy work."""


def _open_on_worker(recipe: Recipe, paths: list[Path], selection: Selection, stack: ExitStack, pool: Pool) -> Callable:
    if unseen := [path for path in paths if not path.exists()]:
        raise PscError(f"a worker cannot see {unseen[0]}: put the set on a file system that they all share")
    return recipe.open(stack.enter_context(open_sets(paths, selection)), pool)


@contextmanager
def working_on(
    path: Paths, selection: Selection, resources: Resources, *, write: bool
) -> Iterator[tuple[MeasurementSet, Pool]]:
    """A set, or several as one, and a pool. The pool stops before the sets close."""
    with open_sets(path, selection, write=write, timeout=resources.lock_seconds) as ms, open_pool(resources) as pool:
        yield ms, pool


@contextmanager
def mapping(
    recipe: Recipe, local: Callable[[], Callable], ms: MeasurementSet, pool: Pool, resources: Resources
) -> Iterator[Callable[[Iterable], Iterator]]:
    """A function that maps items to their results in order: on the cluster, or here with the function from `local`."""
    if resources.scheduler:
        paths = [member.path.absolute() for member in ms.members]
        with on_cluster(partial(_open_on_worker, recipe, paths, ms.selection), resources) as mapped:
            yield mapped
    else:
        yield partial(pool.drive, local())


def chunk_results(
    mapped: Callable[[Iterable], Iterator], ms: MeasurementSet, pool: Pool, label: str
) -> Iterator[tuple[Chunk, Any]]:
    """Each chunk of the selection, in the order of the file, with what `mapped` makes of its piece."""
    pieces = ms.pieces(pool.samples, threads=pool.threads)
    for piece, result in zip(pieces, progress(mapped(pieces), len(pieces), label), strict=True):
        yield ms.chunk(piece), result
