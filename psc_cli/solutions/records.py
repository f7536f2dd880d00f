"""The model that a solution table was solved against, as the table's provenance records it."""

from dataclasses import asdict, replace
from typing import Any

from psc_cli import log
from psc_cli.beams.choose import turned_over
from psc_cli.engines.recorded import RecordedModel, beam_checksums
from psc_cli.options import Model, SettledModel
from psc_cli.sky.load import describe
from psc_cli.sky.origin import is_refined
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.types import Solutions


def model_record(model: SettledModel, files: dict[str, Any] | None = None) -> dict[str, Any]:
    """A model as a solution table records it. `files` is its `files_record`, if that has been made already."""
    return asdict(model) | (files or files_record(model))


def files_record(model: Model) -> dict[str, Any]:
    """The part of a model's record that has the absolute names and the checksums of its files."""
    return {
        "sky": [describe(name) for name in model.sky],
        "field_skies": {fields: describe(name) for fields, name in model.field_skies.items()},
        "beam_files": beam_checksums(model),
    }


def read_record(solutions: Solutions | None) -> RecordedModel | None:
    """The model of a table of any format. None without a table, or if that records no model."""
    if solutions is None or solutions.provenance.get("model") is None:
        return None
    settings = _in_current_format(solutions.provenance)
    skies = [*settings["sky"], *settings["field_skies"].values()]
    sky_checksums = tuple(sky["sha256"] for sky in skies)
    beam_files = settings.pop("beam_files")
    refitted = settings.pop("refitted")
    settings.pop("refit_bytes", None)  # it bears only on the solve itself
    settings["sky"] = tuple(sky["name"] for sky in settings["sky"])
    settings["field_skies"] = {fields: sky["name"] for fields, sky in settings["field_skies"].items()}
    if settings.get("smearing_shares"):
        settings["smearing_shares"] = tuple(settings["smearing_shares"])
    return RecordedModel(Model(**settings), refitted, sky_checksums, beam_files)


def _in_current_format(provenance: dict[str, Any]) -> dict[str, Any]:
    """A copy of the model's record, with what earlier formats lack or meant differently."""
    record = dict(provenance["model"])
    record.setdefault("refitted", None)
    if "beam_files" not in record:
        # Before format 3, smearing was about the phase centre, no data were derotated, and MeerKAT's y ran upwards.
        made_for = provenance.get("beam") or provenance.get("observation", {}).get("layout", "")
        telescope = "MeerKAT" if "meerkat" in made_for else ""
        record["beam"] = turned_over(record["beam"], telescope)
        record["antenna_beams"] = {
            pattern: turned_over(spec, telescope) for pattern, spec in record["antenna_beams"].items()
        }
        record["beam_files"] = None
        record["smearing_shares"] = (0.0, 0.0)
        record["derotated"] = False
    return record


def matching_refinement(solutions: Solutions, model: SettledModel) -> Refinement | None:
    """As much of a table's refinement as was solved for this sky and this beam."""
    refinement = solutions.refinement
    record = read_record(solutions)
    if refinement is None or record is None:
        return None
    if refinement.changes_fluxes and not (record.model.sky_flux == model.sky_flux and record.has_sky_of(model)):
        log.info("the refined fluxes belong to another sky model, and are left out")
        refinement = replace(refinement, sources=[], rest_scale=1.0, corrections=None)
    if refinement.beam_scale_error and not record.has_beam_of(model):
        log.info("the refined width belongs to another beam, and is left out")
        refinement = replace(refinement, beam_scale=1.0)
    if (refinement.apertures or refinement.bright) and not record.has_beam_of(model):
        log.info("the errors of the apertures and towards bright sources belong to another beam, and are left out")
        refinement = replace(refinement, apertures=None, bright=None)
    # The shift was fitted together with the fluxes, and a list from --refined-sky has those built in.
    if refinement.beam_shift and not (record.has_beam_of(model) and (refinement.corrections or is_refined(model))):
        refinement = replace(refinement, beam_shift=None)
    return refinement


def check_beam(solutions: Solutions, name: str) -> None:
    """Warn if the beam of that `name` is not the one that an older psc chose for the same options."""
    then = solutions.provenance.get("beam") or ""
    if (
        solutions.fingerprint is None
        and "meerkat" in then
        and not set(name.replace(", y up", "").split("; ")) <= set(then.split("; "))
    ):
        log.warning("the table was solved with the beam %s, and this psc has the better %s: solve again", then, name)
