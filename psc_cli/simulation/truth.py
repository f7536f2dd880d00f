"""The errors that a simulation suffers."""

import numpy as np

from psc_cli.beams.terms import WIDTH
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.options import Errors
from psc_cli.solutions.types import Layer
from psc_cli.solve.intervals import Span, plan_intervals
from psc_cli.units import quantity, time_span

_DRIFT_PERIODS = 600, 1800  # seconds


def _slots(ms: MeasurementSet, span: Span) -> np.ndarray:
    return plan_intervals(ms, "all", "all", span, "all")[0].gain_slots


def _exact(slots: np.ndarray, value: np.ndarray) -> Layer:
    return Layer(slots, value, np.zeros(value.shape), np.zeros(value.shape[:3], bool))


def true_offsets(ms: MeasurementSet, errors: Errors, rng: np.random.Generator) -> Layer:
    """Offsets for every integration."""
    slots, shape = _slots(ms, "int"), (len(ms.metadata.antennas), 1, 2)
    offset, drift = (quantity(text, "angle", zero=True) for text in (errors.offset, errors.drift))
    turns = np.divide.outer(slots["start"] - slots["start"][0], rng.uniform(*_DRIFT_PERIODS, shape)) + rng.random(shape)
    return _exact(slots, rng.uniform(-offset, offset, shape) + drift * np.sin(2 * np.pi * turns))


def deformed(
    offsets: Layer, terms: tuple[str, ...], ranges: np.ndarray, errors: Errors, rng: np.random.Generator
) -> Layer:
    """The offsets, followed by aperture terms that are fixed in time; see `ArrayBeam.ranges`."""
    scatter = errors.deformation * np.where(np.array(terms) == WIDTH, 0.1, 1) * ranges
    value = np.repeat(rng.normal(0, scatter, (1, *offsets.value.shape[1:3], len(terms))), len(offsets.slots), axis=0)
    value[..., :2] = offsets.value
    return _exact(offsets.slots, value)


def true_gains(ms: MeasurementSet, errors: Errors, rng: np.random.Generator) -> Layer:
    """Diagonal gains, the same at all frequencies."""
    slots = _slots(ms, time_span(errors.gain_interval))
    amplitude, phase = rng.normal(size=(2, len(slots), len(ms.metadata.antennas), 2))
    scatter = quantity(errors.gain_phase, "angle", zero=True)
    return _exact(slots, np.exp(errors.gain_amplitude * amplitude + 1j * scatter * phase))


def sample_noise(sefd: float, width: np.ndarray | float, duration: np.ndarray | float) -> np.ndarray:
    """The standard deviation of the real, or the imaginary, part of one visibility."""
    return sefd / np.sqrt(2 * width * duration)
