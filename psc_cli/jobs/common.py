"""What several jobs do alike."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from psc_cli.cluster import Recipe, on_cluster
from psc_cli.execution import Pool, open_pool, progress
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.group import Paths, open_sets
from psc_cli.options import Resources, Selection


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
        with on_cluster(recipe, ms, resources) as mapped:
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
