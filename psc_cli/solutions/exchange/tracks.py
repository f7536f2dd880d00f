"""Where each dish pointed on the sky, integration by integration."""

from typing import NamedTuple

import numpy as np

from psc_cli.measures import geometry
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.solutions.exchange.sampling import moments
from psc_cli.solutions.lookup import Lookup
from psc_cli.solutions.types import Layer


class Track(NamedTuple):
    """One field's integrations: unit vectors (time, antenna, 3), and which (time, antenna) are solved, not nominal."""

    field: Field
    times: np.ndarray
    directions: np.ndarray
    solved: np.ndarray


def track(ms: MeasurementSet, field: Field, dish: Layer | None) -> Track:
    """The field's pointing centre plus the mechanical offsets, which turn on the sky with the dish."""
    times = ms.field_times(field.id)
    antennas = ms.metadata.antennas
    offsets = np.zeros((len(times), len(antennas), 2))
    solved = np.zeros((len(times), len(antennas)), bool)
    if dish:
        offsets, solved = mechanical_offsets(dish, field, times)
    l, m = geometry.dish_frame(offsets[..., 0], offsets[..., 1], antennas.dish_angles(times, field.pointing_axes))
    return Track(field, times, np.stack([l, m, np.sqrt(1 - l * l - m * m)], axis=-1) @ field.pointing_axes, solved)


def mechanical_offsets(dish: Layer, field: Field, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (time, antenna, 2), zero where there is no good solution, and where there is one (time, antenna).

    The hands count equally and both must be good, so that squint cancels. Frequencies count by inverse variance.
    """
    if (in_field := dish.slots["field"] == field.id).any():
        dish = dish.take(in_field)
    value = dish.value[..., :2].mean(axis=2)
    error = np.sqrt((dish.error[..., :2] ** 2).mean(axis=2))
    weight = np.maximum(error, 1e-12) ** -2.0
    terms = np.concatenate([weight * value, weight], axis=-1)[:, :, None]
    both = Layer(dish.slots, terms, terms, dish.flag.max(axis=2, keepdims=True))
    sums = np.zeros((len(times), value.shape[1], 4))
    windows, window_of = np.unique(dish.slots[["low", "high"]], return_inverse=True)
    for number, (low, high) in enumerate(windows.tolist()):
        band = Band(0, -1, np.array([(low + high) / 2]), np.zeros(1), ())
        looked_up, flag = Lookup(both.take(window_of == number)).at(moments(field, band, times))
        sums += np.where(flag[..., None], 0, looked_up)[:, :, 0, 0]
    solved = sums[..., 2:].min(axis=-1) > 0
    offsets = np.zeros((*solved.shape, 2))
    offsets[solved] = sums[solved, :2] / sums[solved, 2:]
    return offsets, solved
