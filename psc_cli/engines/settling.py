"""From what the user gave to a model with nothing left open. Every command settles its model here, once."""

from dataclasses import replace
from typing import Any

from psc_cli.beams.choose import absolute_spec
from psc_cli.engines import together
from psc_cli.engines.recorded import Changes, RecordedModel
from psc_cli.engines.rephasing import is_rephased
from psc_cli.errors import PscError
from psc_cli.ms.contents import by_history
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.options import Model, SettledModel
from psc_cli.sky.load import absolute_name
from psc_cli.sky.origin import flux_by_origin, smearing_by_origin


def settle(
    given: Model | Changes, ms: MeasurementSet, record: RecordedModel | None = None, column: str | None = None
) -> SettledModel:
    """Decide all that is open. Each of these decides only what those before it have left:

    1. What was `given`: a whole model, in which None leaves a field open, or just the changes to the recorded one.
    2. The `record` of the table that is being used, if there is one.
    3. The origin of the sky's files.
    4. The set. `column` holds the data that the model stands for; by default the corrected ones, as in CASA.

    A solve then tries the last two on the data; see `Readings`.
    """
    model = _with_record(given, record)
    decided: dict[str, Any] = {}
    if record:
        decided["refitted"] = record.refitted
    if model.sky_flux is None:
        decided["sky_flux"] = flux_by_origin(model)
    if model.smearing is None:
        decided["smearing"] = smearing_by_origin(model)
    if model.smearing_shares is None:
        is_moved = any(is_rephased(field) for field in ms.fields)
        decided["smearing_shares"] = (1.0, 1.0) if is_moved else (0.0, 0.0)
    if model.derotated is None:
        decided["derotated"] = _is_derotated(model, ms, column)
    if model.together is None and len(ms.members) > 1:
        decided["together"] = together.record(ms, model)
    return SettledModel(**vars(with_absolute_paths(model)) | decided)


def with_absolute_paths(model: Model) -> Model:
    """The model with names of files that hold from any folder."""
    return replace(
        model,
        sky=tuple(absolute_name(name) for name in model.sky),
        field_skies={fields: absolute_name(name) for fields, name in model.field_skies.items()},
        beam=absolute_spec(model.beam),
        antenna_beams={pattern: absolute_spec(spec) for pattern, spec in model.antenna_beams.items()},
    )


def can_be_derotated(model: Model, ms: MeasurementSet) -> bool:
    """Whether it matters to the model if the data were corrected for parallactic angle.

    With circular feeds that correction turns only the cross hands, and so the beams' leakage.
    """
    has_cross_hands = any(len(band.correlations) == 4 for band in ms.bands)
    return not model.parang and model.beam.lower() != "none" and (has_linear_feeds(ms) or has_cross_hands)


def has_linear_feeds(ms: MeasurementSet) -> bool:
    return any(band.feeds == "XY" for band in ms.bands)


def _with_record(given: Model | Changes, record: RecordedModel | None) -> Model:
    if isinstance(given, Model):
        return record.filled_into(given) if record else given
    return record.changed(given) if record else Model(**given)


def _is_derotated(model: Model, ms: MeasurementSet, column: str | None) -> bool:
    """Whether HISTORY shows that the column was corrected for parallactic angle.

    Several sets with linear feeds must agree, since their parallel hands depend on it.
    """
    if not can_be_derotated(model, ms):
        return False
    if column is None:
        column = "CORRECTED_DATA" if ms.has("CORRECTED_DATA") else "DATA"
    paths = {by_history(member.history, column).is_derotated: member.path for member in ms.members}
    if len(paths) > 1 and has_linear_feeds(ms):
        raise PscError(
            f"{column} of {paths[True]} is corrected for parallactic angle, and that of {paths[False]} is not: "
            "calibrate them alike"
        )
    return all(paths)
