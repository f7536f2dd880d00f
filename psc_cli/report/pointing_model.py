"""The page of `psc pointing-model`."""

from collections.abc import Iterator, Sequence

import numpy as np

from psc_cli.measures.times import utc
from psc_cli.plots import pointing_model as plots
from psc_cli.plots.style import render, styled
from psc_cli.pointing_model.fit import Fitted
from psc_cli.pointing_model.summary import DishModel, shared_error
from psc_cli.report.page import Plate, Section, Table, page

_MOST_NAMED = 8  # changes, at the head of the page


def model_page(fitted: Fitted, models: Sequence[DishModel]) -> str:
    sections = []
    with styled():
        for plate in _plates(fitted, models):
            assert plate.figure is not None
            sections.append(Section(plate.name, plate.title, plate.text, render(plate.figure)))
    sections += _tables(models)
    return page("Pointing models", _answers(fitted, models), [], _facts(fitted, models), sections)


def _answers(fitted: Fitted, models: Sequence[DishModel]) -> dict[str, str]:
    before = np.median([dish.rms_before_arcsec for dish in models])
    after = np.median([dish.rms_arcsec for dish in models])
    error = np.median([dish.error_arcsec for dish in models])
    known = f"To {error:.1f} arcsec over the sky, for a typical dish."
    if len(models) > 1:
        own_error = np.median([dish.own_error_arcsec for dish in models])
        known += (
            f" An error of {shared_error(fitted):.1f} arcsec is common to all dishes, and the differences between them "
            f"are known to {own_error:.1f}."
        )
    changes = [(change.time_utc, change.sentence(dish.name)) for dish in models for change in dish.changes]
    latest = [sentence for _, sentence in sorted(changes, reverse=True)[:_MOST_NAMED]]
    if len(changes) > _MOST_NAMED:
        latest.append(f"The table of changes has {len(changes) - _MOST_NAMED} earlier ones.")
    return {
        "What do the models remove?": f"A typical dish's offsets fall from {before:.1f} to {after:.1f} arcsec rms.",
        "How well are they known?": known,
        "Which dishes have changed?": " ".join(latest) or "None.",
    }


def _facts(fitted: Fitted, models: Sequence[DishModel]) -> Table:
    tracks, priors, _ = fitted
    first = utc(tracks.nights[0].times[0])
    last = utc(max(night.times[-1] for night in tracks.nights))
    offsets = sum(dish.offsets for dish in models)
    outliers = sum(dish.outliers for dish in models)
    dish, array = np.sqrt([priors.dish_nightly[0], priors.array_nightly[0]])
    rows = [
        ("Nights", f"{len(tracks.nights)}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}"),
        ("Offsets", f"{offsets:,} of {len(models)} dishes; {outliers:,} were wild, and got almost no weight"),
        ("From night to night", f"Each dish moves by {dish:.1f} arcsec rms on each axis"),
        ("The whole array", f"It seems to move by {array:.1f} arcsec rms, much of which may be due to the sky models"),
    ]
    return Table((), rows)


def _plates(fitted: Fitted, models: Sequence[DishModel]) -> Iterator[Plate]:
    text = (
        "Each dish's offsets before and after its fitted model is subtracted. Both leave out wild points, and the "
        "offset that the whole array had on each night."
    )
    yield Plate("rms", "Before and after", text, plots.rms_before_and_after(models))
    text = "The zenith is in the middle, and the circles are at elevations of 60, 30 and 0 degrees."
    yield Plate("coverage", "Sky coverage", text, plots.sky_coverage(fitted))
    text = (
        "Where each dish now points, less where it should, as its fitted model has it. North is up and east is to the "
        "right. The longest arrow's length stands above each sky. Dishes that have changed are red."
    )
    yield Plate("arrows", "Offsets over the sky", text, plots.arrows(fitted, models))
    text = "All the dishes together. A pattern that is left after the fit calls for more --terms."
    yield Plate("residuals", "Against azimuth and elevation", text, plots.against_direction(fitted))
    if len(fitted.tracks.nights) > 1:
        text = (
            "Each dish's mean offset on each night, less what its latest model gives. The dishes with the largest "
            "changes are in colour: their points reach zero when the change happens."
        )
        yield Plate("nights", "Night by night", text, plots.nightly_history(fitted, models))
        text = "A line for each dish. One night cannot tell the terms apart, so they are constant between changes."
        yield Plate("history", "History of each term", text, plots.term_history(fitted, models))


def _tables(models: Sequence[DishModel]) -> Iterator[Section]:
    rows = [
        [dish.name, change.after_utc, change.time_utc, f"{change.size_arcsec:.0f}", change.distinct_terms()]
        for dish in models
        for change in dish.changes
    ]
    if rows:
        header = ["antenna", "after (UTC)", "before (UTC)", "size on the sky", "terms that clearly changed"]
        yield Section("changes", "Table of changes", "In arcsec.", Table(header, rows))
    rows = []
    for dish in models:
        terms = [f"{term.arcsec:.1f} ± {term.error_arcsec:.1f}" for term in dish.terms.values()]
        rows.append([dish.name, *terms, f"{dish.error_arcsec:.1f}", str(dish.nights), dish.last_seen_utc[:10]])
    text = (
        "In arcsec, as fitted to the offsets: subtract them from the models in use. Terms that imitate one another "
        "have large errors, which mostly cancel on the sky."
    )
    header = ["antenna", *models[0].terms, "error on the sky", "nights", "last seen"]
    yield Section("terms", "Table of terms", text, Table(header, rows))
