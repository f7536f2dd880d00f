"""Looking solutions up at a set's integrations, without reading its rows."""

import numpy as np

from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.solutions.types import Layer


def moments(field: Field, band: Band, times: np.ndarray) -> Chunk:
    """A chunk with those times and every channel, but no rows: enough for `Lookup.at`."""
    none = np.zeros(0, int)
    channels = len(band.frequencies)
    bounds = np.zeros(len(times) + 1, int)
    selected = np.zeros((0, channels), bool)
    return Chunk(field, band, slice(0, channels), none, none, none, np.zeros((0, 3)), none, times, bounds, selected)


def solved_fields(ms: MeasurementSet, layer: Layer) -> list[Field]:
    """The fields that `apply` would use a layer on: those it was solved on, or all if it comes from others."""
    return [field for field in ms.fields if field.id in layer.slots["field"]] or ms.fields
