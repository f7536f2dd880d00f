"""`--refine delays`: a phase that grows with frequency, for each antenna and each slot of the gains' grid.

An antenna's phase is 2 pi delay (frequency - middle of the gain window), the same in both hands.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psc_cli.kinds.base import Kind
from psc_cli.measures.times import utc
from psc_cli.measures.units import time_span
from psc_cli.report.page import Plate
from psc_cli.solutions.types import FactorLayer, Learned, Solutions
from psc_cli.solve.joint.parameters import PhaseSlopes, Setting

if TYPE_CHECKING:
    from psc_cli.ms.dataset import Chunk
    from psc_cli.report.subject import Subject
    from psc_cli.simulation.truth import Simulation
    from psc_cli.solutions.lookup import Lookup

_RADIANS = 2e-9 * np.pi  # for a nanosecond and a hertz


class DelayLayer(FactorLayer):
    """`value` is (slot, antenna, 1, 1), in nanoseconds. `flag` marks antennas without data, whose delay is zero."""

    kind = "delays"
    column = "PARAMETER"


class DelaySlopes(PhaseSlopes):
    """In nanoseconds. The widest prior is a radian across the narrowest gain window."""

    meaning = "the antennas' delays"

    def __init__(self, setting: Setting) -> None:
        widths = [window.high - window.low for interval in setting.intervals for window in interval.gain_windows]
        self.widest = 1 / (_RADIANS * min(widths))

    def rates(self, frequencies: np.ndarray, middles: np.ndarray) -> np.ndarray:
        return _RADIANS * (frequencies - middles)

    def layer(self, slots: np.ndarray, values: np.ndarray, errors: np.ndarray) -> FactorLayer:
        return DelayLayer(slots, values[..., None, None], errors[..., None, None], np.isinf(errors)[..., None])

    def learned(self, size: float) -> Learned:
        return Learned("delays", "each antenna's", size, "ns")


class Delays(Kind):
    """They are solved with the gains, so there are none if the gains are held, or if each channel has its own."""

    name = "delays"
    noun = "delays"
    layer_type = DelayLayer
    is_per_antenna = True

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "each antenna's": "each antenna's delay",
        }
        return meanings.get(part)

    def phase_slopes(self, setting: Setting) -> PhaseSlopes | None:
        return DelaySlopes(setting) if setting.layout.free and setting.gains_span_channels else None

    def gains(self, lookup: Lookup, chunk: Chunk) -> np.ndarray:
        delays, is_unknown = lookup.at(chunk)
        slots = lookup.layer.slots[lookup.timeless(chunk)]
        rates = _RADIANS * (chunk.frequencies - (slots["low"] + slots["high"]) / 2)
        return np.exp(1j * np.where(is_unknown, 0, delays[..., 0]) * rates[:, None])

    def export_rows(self, solutions: Solutions) -> Iterator[dict[str, Any]] | None:
        layer = solutions.factor(self.name)
        return _rows(solutions, layer) if layer else None

    def layer_plates(self, subject: Subject, layer: FactorLayer, name: str, title: str) -> Iterator[Plate]:
        from psc_cli.plots.antenna_maps import antenna_maps

        present = np.flatnonzero(layer.present.any(axis=0))
        delays = np.where(layer.flag, np.nan, layer.value[..., 0])[:, present, 0].T
        times = [f"{utc(time):%H:%M:%S}" for time in layer.times]
        antennas = [subject.solutions.antennas[k] for k in present]
        figure = antenna_maps({"delay (ns)": delays}, antennas, "gain interval (UTC)", times)
        yield Plate(name, title, "Each antenna's delay against the array's mean, in each gain interval.", figure)

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        slots = simulation.slots(time_span(simulation.errors.gain_interval))
        delays = simulation.layer_rng.normal(0, simulation.errors.delays, (len(slots), len(truth.antennas), 1, 1))
        return replace(truth, factors=(*truth.factors, DelayLayer.exact(slots, delays)))


DELAYS = Delays()


def _rows(solutions: Solutions, layer: FactorLayer) -> Iterator[dict[str, Any]]:
    """One row for each delay that had data."""
    times = layer.times
    for slot, antenna in np.argwhere(layer.present).tolist():
        low = float(layer.slots["low"][slot])
        high = float(layer.slots["high"][slot])
        yield {
            "time_mjd_s": float(times[slot]),
            "freq_hz": (low + high) / 2,
            "antenna": solutions.antennas[antenna],
            "delay_ns": layer.value[slot, antenna].item(),
            "delay_err_ns": layer.error[slot, antenna].item(),
            "bandwidth_hz": high - low,
            "field": int(layer.slots["field"][slot]),
            "spw": int(layer.slots["spw"][slot]),
        }
