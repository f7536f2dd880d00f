"""Where the tables of a solve go: one for each set, and all replaced together."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from psc_cli.errors import PscError, UsageError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.lockfile import no_writer
from psc_cli.ms.disk.tables import is_table
from psc_cli.solutions import table
from psc_cli.solutions.types import Solutions


class Destination:
    """Inside each set under `name`; or else at `output`, which for several sets is a folder.

    kept: the good table that a failed one has not replaced.
    """

    def __init__(self, sets: Sequence[MeasurementSet], name: str, output: str | Path | None) -> None:
        self.is_inside = output is None
        outputs = _in_folder(Path(output), sets) if output and len(sets) > 1 else [output] * len(sets)
        self.paths = [table.destination(ms, name, target) for ms, target in zip(sets, outputs, strict=True)]
        self.kept: Path | None = None

    def write(self, tables: Sequence[Solutions], timeout: float) -> None:
        """Solutions that fail the quality gate go beside good tables, and not over them."""
        beside = [path.with_name(f"{path.name}_FAILED") for path in self.paths]
        if tables[0].provenance.get("failed") and all(
            not other.exists() or table.is_solution_table(other) for other in beside
        ):
            self.kept = next(filter(_is_good, self.paths), None)
            self.paths = beside if self.kept else self.paths
        marks = list(map(table.unfinished_mark, self.paths))
        with ExitStack() as stack:
            if len(marks) > 1:
                for path in self.paths:
                    stack.enter_context(no_writer(path, timeout))
                for mark in marks:
                    mark.touch()
            for path, solutions in zip(self.paths, tables, strict=True):
                table.write_solutions(path, solutions, timeout)
        for mark in filter(Path.exists, marks):
            mark.unlink()

    def link(self, sets: Sequence[MeasurementSet]) -> None:
        """Make the written tables subtables of their sets, if they lie inside."""
        for ms, path in zip(sets, self.paths, strict=True) if self.is_inside else ():
            if not self.kept:
                table.attach(ms, path)
            ms.add_history(f"solved {path.name}")


def _in_folder(folder: Path, sets: Sequence[MeasurementSet]) -> list[str | Path | None]:
    names = [ms.path.resolve().name for ms in sets]
    if len(set(names)) < len(names):
        raise UsageError("--output names each table after its set, and two sets have one name: rename one")
    if is_table(folder) or folder.is_file():
        raise UsageError(f"for several sets --output is a folder of tables, and {folder} is not: choose another")
    if not folder.parent.is_dir():
        raise PscError(f"cannot write {folder}: the folder {folder.parent} does not exist; create it first")
    folder.mkdir(exist_ok=True)
    return [folder / name for name in names]


def _is_good(path: Path) -> bool:
    try:
        return not table.read_solutions(path).provenance.get("failed")
    except PscError:
        return False
