"""What a model owes to the whole observation, so that one of several sets is predicted alone as with the rest.

An apparent model is seen through the beam's mean over all times, and a catalogue is cut to what all fields cover.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from psc_cli.errors import UsageError
from psc_cli.measures import geometry
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.selection import find_fields
from psc_cli.ms.subtables.metadata import Field
from psc_cli.options import Model
from psc_cli.sky import coordinates
from psc_cli.sky.coverage import Coverage

_MEAN_ANGLES = 24


def pointed(field: Field, centre: str | None) -> Field:
    """The field, with its pointing centre moved to `RA,DEC` if that is given."""
    if centre is None:
        return field
    try:
        return replace(field, pointing_axes=geometry.tangent_axes(*coordinates.direction(centre)))
    except ValueError as error:
        raise UsageError(f"cannot read --pointing-centre: {error}; write it like 08:13:59.0,+45.44.30") from None


def mean_times(ms: MeasurementSet, field: Field) -> np.ndarray:
    """A few times that stand for all those at which a field was observed."""
    times = ms.field_times(field.id)
    count = min(len(times), _MEAN_ANGLES)
    return times[((np.arange(count) + 0.5) * len(times) / max(count, 1)).astype(int)]


def mean_angles(ms: MeasurementSet, field: Field) -> np.ndarray:
    """How far the dishes are turned on the sky at those times."""
    times = mean_times(ms, field)
    return ms.metadata.antennas.dish_angles(times, field.pointing_axes)[:, ms.active[0]] if len(times) else times


def own_coverage(ms: MeasurementSet, fields: Sequence[Field]) -> Coverage:
    centres = [field.pointing_axes[2] for field in fields]
    frequencies = [band.frequencies for band in ms.metadata.bands]
    return Coverage.of(centres, frequencies, ms.metadata.antennas.diameters)


def record(ms: MeasurementSet, model: Model) -> dict[str, Any]:
    """`Model.together`, for the sets that `ms` stands for."""
    fields = [pointed(field, model.pointing_centre) for field in ms.metadata.fields]
    coverage = own_coverage(ms, fields)
    names = [field.name for field in fields]
    return {
        "centres": coverage.centres.tolist(),
        "radius": coverage.radius,
        "angles": [mean_angles(ms, field).tolist() for field in fields],
        "field_skies": {key: np.flatnonzero(find_fields(key, names)).tolist() for key in model.field_skies},
    }


def known_field(model: Model, field: Field) -> int | None:
    """A field's number in `model.together`."""
    if model.together is None:
        return None
    near = np.linalg.norm(np.array(model.together["centres"]) - field.pointing_axes[2], axis=1) < 0.01 * ARCSEC
    angles = model.together["angles"]
    return max(np.flatnonzero(near).tolist(), key=lambda k: bool(angles[k]), default=None)


def coverage(ms: MeasurementSet, model: Model, fields: Sequence[Field]) -> Coverage:
    """The set's own `fields` come first, in their order."""
    covered = own_coverage(ms, fields)
    if model.together is None:
        return covered
    return Coverage(np.vstack([covered.centres, model.together["centres"]]), model.together["radius"])


def seen_by(model: Model, key: str, fields: Sequence[Field]) -> list[int]:
    """The fields that a key of `field_skies` means; those of the other sets follow the set's own, as in `coverage`."""
    if (joint := (model.together or {}).get("field_skies", {}).get(key)) is None:
        return np.flatnonzero(find_fields(key, [field.name for field in fields])).tolist()
    assert model.together is not None
    if np.array_equal([field.pointing_axes[2] for field in fields], model.together["centres"]):
        return joint  # these are all the fields, and their numbers tell apart even those with one pointing centre
    return [field.id for field in fields if known_field(model, field) in joint] + [len(fields) + k for k in joint]
