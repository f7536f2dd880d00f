"""`psc pointing-model`: each dish's pointing model, from the offsets of many nights."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.errors import NothingToSolve, PscError, UsageError
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.group import Paths, listed
from psc_cli.options import DEFAULT_MODEL_TERMS
from psc_cli.pointing_model import coverage, model_file
from psc_cli.pointing_model.fit import fit
from psc_cli.pointing_model.inputs import read_points
from psc_cli.pointing_model.nights import arrange
from psc_cli.pointing_model.summary import DishModel, dish_models, shared_error
from psc_cli.pointing_model.terms import parse_model_terms
from psc_cli.pointing_model.tracks import NightlyTracks
from psc_cli.running.files import check_destination, write_text
from psc_cli.running.guard import guarded
from psc_cli.running.pool import progress


@dataclass(frozen=True)
class PointingModels:
    """Sizes are in arcsec.

    shared_error_arcsec: the part of every dish's `error_arcsec` that they all share.
    array_nightly_arcsec, dish_nightly_arcsec: the rms on each axis of a night's mean offset that no model explains:
    that of the whole array, and each dish's own.
    """

    antennas: list[DishModel]
    nights: int
    shared_error_arcsec: float
    array_nightly_arcsec: float
    dish_nightly_arcsec: float
    output: str | None
    report: str | None


@guarded()
def pointing_model(
    inputs: Paths,
    *,
    terms: str = DEFAULT_MODEL_TERMS,
    in_use: str | Path | None = None,
    output: str | Path | None = None,
    report: str | Path | None = None,
) -> PointingModels:
    """Fit a pointing model to each dish's offsets, and find when any has changed.

    inputs: Measurement Sets with a PSC_POINTING, solution tables, or exported CSV files.
    terms: katpoint's terms to fit, with commas between them.
    in_use: a file of the models with which the telescope now points.
    output: where to write those models less the fit, which is what the telescope should use.
    report: where to write an HTML page of plots.
    """
    names = parse_model_terms(terms)
    if (in_use is None) != (output is None):
        raise UsageError("the new models are those in use less the fit: give --in-use and --output together")
    if report is not None and Path(report).suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{report} cannot be the page: name a file that ends in .html")
    for path, role in (output, "--output"), (report, "--report"):
        if path is not None:
            check_destination(Path(path), role)
    models = model_file.read_models(Path(in_use)) if in_use is not None else {}
    paths = listed(inputs)
    nights = arrange(read_points(path) for path in progress(paths, len(paths), "read"))
    if not nights:
        raise NothingToSolve("the inputs have no good offsets: add nights whose solves passed their quality gate")
    fitted = fit(NightlyTracks(coverage.with_enough_sky(nights, len(names)), names))
    coverage.warn_of_poor_coverage(fitted)
    result = PointingModels(
        antennas=dish_models(fitted),
        nights=len(fitted.tracks.nights),
        shared_error_arcsec=shared_error(fitted),
        array_nightly_arcsec=float(np.sqrt(fitted.priors.array_nightly[0])),
        dish_nightly_arcsec=float(np.sqrt(fitted.priors.dish_nightly[0])),
        output=None if output is None else str(output),
        report=None if report is None else str(report),
    )
    if output is not None:
        write_text(Path(output), model_file.format_models(_corrected(models, result.antennas)), "--output")
    if report is not None:
        from psc_cli.report.pointing_model import model_page

        write_text(Path(report), model_page(fitted, result.antennas), "--report")
    return result


def _corrected(in_use: dict[str, np.ndarray], fitted: list[DishModel]) -> dict[str, np.ndarray]:
    """An offset is the model in use less the right one. A dish without offsets keeps its model."""
    absent = [dish.name for dish in fitted if dish.name not in in_use]
    if len(absent) == len(fitted):
        raise PscError(f"--in-use names none of the antennas that have offsets, such as {absent[0]}: use their names")
    if absent:
        log.warning("--in-use has no model for %s, so --output has none either", ", ".join(absent))
    corrected = {name: model.copy() for name, model in in_use.items()}
    for dish in fitted:
        if dish.name in corrected:
            for name, term in dish.terms.items():
                corrected[dish.name][int(name[1:]) - 1] -= term.arcsec * ARCSEC
    return corrected
