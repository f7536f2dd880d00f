"""The errors that a simulation suffers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psc_cli import registry
from psc_cli.beams.terms import WIDTH, ordered
from psc_cli.engines.forward import ForwardModel
from psc_cli.measures.units import quantity, time_span
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.options import Errors
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.intervals import Span, plan_intervals

_DRIFT_PERIODS = 600, 1800  # seconds
_WIDTH_DEFORMATION = 0.1  # the scatter of the widths, for each radian of `Errors.deformation`


@dataclass(frozen=True)
class Simulation:
    """What a kind of parameter draws its errors from.

    deviates: (antenna, term), one standard normal deviate for each dish term, for errors that are constant in time.
    dish_rng, layer_rng: for any other draws of dish terms, and for those of layers.
    """

    forward: ForwardModel
    errors: Errors
    deviates: np.ndarray
    dish_rng: np.random.Generator
    layer_rng: np.random.Generator

    @property
    def ms(self) -> MeasurementSet:
        return self.forward.ms

    def slots(self, span: Span) -> np.ndarray:
        """Slots of that length in time, each over the whole band."""
        return _slots(self.ms, span)


def _slots(ms: MeasurementSet, span: Span) -> np.ndarray:
    return plan_intervals(ms, "all", "all", span, "all")[0].gain_slots


def true_offsets(ms: MeasurementSet, errors: Errors, rng: np.random.Generator) -> Layer:
    """Offsets for every integration."""
    slots = _slots(ms, "int")
    shape = (len(ms.metadata.antennas), 1, 2)
    offset, drift = (quantity(text, "angle", zero=True) for text in (errors.offset, errors.drift))
    turns = np.divide.outer(slots["start"] - slots["start"][0], rng.uniform(*_DRIFT_PERIODS, shape)) + rng.random(shape)
    return Layer.exact(slots, rng.uniform(-offset, offset, shape) + drift * np.sin(2 * np.pi * turns))


def _injected_kinds(errors: Errors) -> list[Any]:
    return [registry.load(entry.name) for entry in registry.ENTRIES if entry.error and getattr(errors, entry.error)]


def refined_terms(errors: Errors) -> tuple[str, ...]:
    """The dish terms, other than offsets and aperture terms, that the errors need."""
    return ordered(*(kind.term_names for kind in _injected_kinds(errors)))[2:]


def with_further_errors(
    truth: Solutions,
    forward: ForwardModel,
    errors: Errors,
    ranges: np.ndarray,
    dish_rng: np.random.Generator,
    layer_rng: np.random.Generator,
) -> Solutions:
    """`truth`, whose dish layer has only the offsets so far, with its other terms and the errors of every kind.

    `ranges` (term,) are those of `ArrayBeam.ranges`. Aperture terms do not change with time.
    """
    offsets = truth.dish
    assert offsets is not None
    deviates = dish_rng.standard_normal((len(truth.antennas), len(truth.terms)))
    scatter = errors.deformation * np.where(np.array(truth.terms) == WIDTH, _WIDTH_DEFORMATION, 1) * ranges
    value = np.zeros((*offsets.value.shape[:3], len(truth.terms)))
    value += (scatter * deviates)[:, None]
    value[..., :2] = offsets.value
    truth = replace(truth, dish=Layer.exact(offsets.slots, value))
    simulation = Simulation(forward, errors, deviates, dish_rng, layer_rng)
    for kind in _injected_kinds(errors):
        truth = kind.simulate(truth, simulation)
    return truth


def true_gains(ms: MeasurementSet, errors: Errors, rng: np.random.Generator) -> Layer:
    """Diagonal gains, the same at all frequencies."""
    slots = _slots(ms, time_span(errors.gain_interval))
    amplitude, phase = rng.normal(size=(2, len(slots), len(ms.metadata.antennas), 2))
    scatter = quantity(errors.gain_phase, "angle", zero=True)
    return Layer.exact(slots, np.exp(errors.gain_amplitude * amplitude + 1j * scatter * phase))


def sample_noise(sefd: float, width: np.ndarray | float, duration: np.ndarray | float) -> np.ndarray:
    """The standard deviation of the real, or the imaginary, part of one visibility."""
    return sefd / np.sqrt(2 * width * duration)
