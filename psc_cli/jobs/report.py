"""`psc report`: a solution table as one HTML page, and as figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Literal

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.settling import settle
from psc_cli.errors import PscError, UsageError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.working import working_on
from psc_cli.options import Resources, Selection
from psc_cli.plots.style import render, save, styled
from psc_cli.report.figures import Plate, gain_plates, image_plate, offset_plates, residual_plates, sky_plates
from psc_cli.report.images import before_and_after
from psc_cli.report.page import Section, page
from psc_cli.report.subject import Subject
from psc_cli.report.tables import closing_sections, facts
from psc_cli.report.verdict import Verdict, verdict
from psc_cli.running.files import check_destination, write_text
from psc_cli.running.guard import guarded
from psc_cli.running.pool import Pool
from psc_cli.solutions.binding import default_tables
from psc_cli.solutions.records import read_record
from psc_cli.solutions.table import TRUE_POINTING, is_solution_table, locate, read_solutions


@dataclass(frozen=True)
class Reported:
    """`figures` are the files written beside the page. `left_out` has the reason for each figure that it lacks."""

    table: str
    output: str
    figures: list[str]
    left_out: dict[str, str]
    verdict: Verdict


@guarded()
def report(
    path: str | Path,
    table: str | None = None,
    *,
    output: str | Path | None = None,
    figures: str | Path | None = None,
    format: Literal["png", "pdf"] = "png",
    sky: Sequence[str] = (),
    images: bool = False,
    resources: Resources = Resources(),
) -> Reported:
    """Judge and draw a solution table, as one HTML page. The set is not changed.

    path: a Measurement Set.
    table: by name or path; by default PSC_POINTING, or else PSC_GAINS.
    output: the page; by default `<set>-report.html` in the working folder.
    figures: a folder for each figure as a file.
    format: that of those files.
    sky: where the table's sky model is, if it has moved.
    images: read the visibilities, and image the residuals around the brightest sources before and after.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    name = Path(path).resolve()
    output = Path(f"{name.stem}-report.html" if output is None else output)
    if output.suffix.lower() not in (".html", ".htm") or output.is_dir():
        raise UsageError(f"{output} cannot be the page: name a file that ends in .html; --figures writes PNG and PDF")
    with working_on(path, Selection(), resources, write=False) as (ms, pool), styled():
        subject = _subject(ms, table)
        sections = []
        files = []
        left_out = {}
        if figures is not None:
            _make_folder(Path(figures))
        check_destination(output)
        cutouts = before_and_after(subject, _forward(subject, sky, pool)) if images else None
        for plate in chain([image_plate(cutouts)] if cutouts else [], _plates(subject, sky, pool)):
            picture = render(plate.figure) if plate.figure else None
            sections.append(Section(plate.name, plate.title, plate.text, picture))
            if not (plate.figure and picture):
                left_out[plate.name] = plate.text
            elif figures is not None:
                files.append(Path(figures, f"{plate.name}.{format}"))
                save(files[-1], picture if format == "png" else render(plate.figure, format))
        title = f"{'Pointing' if subject.tracks else 'Gains'} of {name.name}"
        warnings = subject.solutions.provenance.get("warnings") or []
        judged = verdict(subject, cutouts)
        answers = {
            "Did it help?": judged.helped,
            f"Can the {'offsets' if subject.tracks else 'gains'} be trusted?": judged.trusted,
            "Which dishes need attention?": judged.attention,
        }
        write_text(output, page(title, answers, warnings, facts(subject), [*sections, *closing_sections(subject)]))
    return Reported(str(subject.path), str(output), list(map(str, files)), left_out, judged)


def _make_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file: --figures needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    check_destination(folder / "figures")


def _subject(ms: MeasurementSet, table: str | None) -> Subject:
    pointing, gains = default_tables(ms)
    path = locate(ms.path, table or pointing or next(iter(gains), "PSC_POINTING"))
    true = ms.path / TRUE_POINTING
    simulated = is_solution_table(true) and not path.samefile(true)
    return Subject(ms, path, read_solutions(path), read_solutions(true) if simulated else None)


def _plates(subject: Subject, sky: Sequence[str], pool: Pool) -> Iterator[Plate]:
    """One at a time, so that only one figure is in memory."""
    if subject.tracks:
        yield from offset_plates(subject, subject.tracks)
    yield from residual_plates(subject)
    yield from gain_plates(subject)
    if subject.tracks:
        try:
            yield from sky_plates(subject, _forward(subject, sky, pool))
        except (PscError, OSError) as error:
            log.warning("the sky is left out of the report: %s", error)
            yield Plate("sky", "Sky", f"Left out: {error}.")


def _forward(subject: Subject, sky: Sequence[str], pool: Pool) -> ForwardModel:
    if not subject.belongs:
        raise PscError("the table's antennas or fields are not those of this set; report on the set it was solved on")
    record = read_record(subject.solutions)
    if record is None and not sky:
        raise PscError("the table records no sky model; give one with --sky")
    subject.ms.select(Selection(**subject.solutions.provenance.get("selection", {})))
    changes = {"sky": tuple(sky)} if sky else {}
    model = settle(changes, subject.ms, record, subject.solutions.data_column)
    return ForwardModel(subject.ms, model, pool)
