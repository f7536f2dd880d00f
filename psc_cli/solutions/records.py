"""The model that a solution table was solved against, as the table records it."""

from dataclasses import asdict, replace
from typing import Any

from psc_cli import log
from psc_cli.beams.choose import absolute_spec
from psc_cli.errors import PscError
from psc_cli.options import Model
from psc_cli.sky.load import absolute_name, describe
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.types import Solutions


def model_record(model: Model) -> dict[str, Any]:
    """A model as a solution table records it."""
    return asdict(portable(model)) | {
        "sky": [describe(name) for name in model.sky],
        "field_skies": {fields: describe(name) for fields, name in model.field_skies.items()},
    }


def portable(model: Model) -> Model:
    """The model with paths that hold from any folder."""
    return replace(
        model,
        sky=tuple(map(absolute_name, model.sky)),
        field_skies={fields: absolute_name(name) for fields, name in model.field_skies.items()},
        beam=absolute_spec(model.beam),
        antenna_beams={pattern: absolute_spec(spec) for pattern, spec in model.antenna_beams.items()},
    )


def matching_refinement(solutions: Solutions, model: Model) -> Refinement | None:
    """As much of a table's refinement as was solved for this sky and this beam."""
    refinement = solutions.refinement
    if refinement is None:
        return None
    theirs, ours = solutions.provenance["model"], model_record(model)
    if refinement.changes_fluxes and _sky_identity(theirs) != _sky_identity(ours):
        log.info("the refined fluxes belong to another sky model, and are left out")
        refinement = replace(refinement, sources=[], rest_scale=1.0, corrections=None)
    if refinement.beam_scale_error and any(theirs[key] != ours[key] for key in ("beam", "antenna_beams")):
        log.info("the refined width belongs to another beam, and is left out")
        refinement = replace(refinement, beam_scale=1.0)
    return refinement


def _sky_identity(record: dict[str, Any]) -> tuple[list[str], str]:
    return [sky["sha256"] for sky in _skies(record)], record["sky_flux"]


def _skies(record: dict[str, Any]) -> list[dict[str, str]]:
    return [*record["sky"], *record["field_skies"].values()]


def recorded_model(solutions: Solutions, changes: dict[str, Any]) -> Model | None:
    """The model that `solutions` were solved against, with `changes`. A sky model that has changed is refused."""
    record = solutions.provenance.get("model")
    if record is None:
        return Model(**changes) if Model(**changes).has_sky else None
    if "sky" in changes or "field_skies" in changes:
        record = record | {"sky": [], "field_skies": {}}
    for sky in _skies(record):
        try:
            same = describe(sky["name"])["sha256"] == sky["sha256"]
        except FileNotFoundError:
            raise PscError(f"the solutions' sky model {sky['name']} is gone: say where it is now with --sky") from None
        if not same:
            raise PscError(f"{sky['name']} has changed since the solve: solve again, or accept it with --sky")
    by_field = {fields: sky["name"] for fields, sky in record["field_skies"].items()}
    return Model(**record | {"sky": tuple(sky["name"] for sky in record["sky"]), "field_skies": by_field} | changes)
