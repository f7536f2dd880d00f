"""`--refine bandpass`: a complex factor for each antenna, hand and channel, constant in time.

Its logarithm is a cosine series over the channels of all spectral windows in a row. Each octave of that series has a
prior of its own, so the bandpass is as smooth as the data say.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psc_cli.kinds.base import Kind
from psc_cli.measures.series import cosines, octaves
from psc_cli.report.page import Plate
from psc_cli.solutions.summary import hand_names
from psc_cli.solutions.types import SLOT, FactorLayer, Learned, Solutions
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import GAIN, DishParameters, Place, Point, Setting, SharedParameters, Terms
from psc_cli.solve.joint.prior import Prior

if TYPE_CHECKING:
    from psc_cli.ms.dataset import Chunk, MeasurementSet
    from psc_cli.report.subject import Subject
    from psc_cli.simulation.truth import Simulation
    from psc_cli.solutions.lookup import Lookup
    from psc_cli.solve.joint.jacobian import Jacobian

_SMOOTH_MODES = 8  # as many as a refitted spectrum has. Only these can trade against the other kinds
_WIDEST = 0.3  # of a mode, in ln(amplitude) and in radians
_FIRST = 0.01  # about what a bandpass calibrator leaves


class BandpassLayer(FactorLayer):
    """`value` is complex (slot, antenna, hand), with a slot for each channel. `error` is that of the amplitude."""

    kind = "bandpass"
    column = "GAIN"
    is_constant = True


class ChannelAxis:
    """The channels of a set from its first selected one to its last in each spectral window, in rising frequency."""

    def __init__(self, ms: MeasurementSet) -> None:
        self._places: dict[int, np.ndarray] = {}
        slots: list[tuple] = []
        for spw in dict.fromkeys(band.spw for band in sorted(ms.bands, key=lambda band: band.edges())):
            bands = [band for band in ms.bands if band.spw == spw]
            frequencies = bands[0].frequencies
            selected = frequencies[np.any([ms.filter.channels[band.id] for band in bands], axis=0)]
            used = np.sort(frequencies[(frequencies >= selected.min()) & (frequencies <= selected.max())])
            self._places[spw] = len(slots) + np.searchsorted(used, frequencies).clip(max=len(used) - 1)
            half = min(bands[0].widths.min(), np.diff(used).min(initial=np.inf)) / 2
            slots += [
                (-1, spw, ms.runs["time"].min(), ms.runs["time"].max(), channels - half, channels + half)
                for channels in used
            ]
        self.slots = np.array(slots, SLOT)
        self.frequencies = (self.slots["low"] + self.slots["high"]) / 2

    def __len__(self) -> int:
        return len(self.slots)

    def places(self, spw: int, channels: slice | np.ndarray) -> np.ndarray:
        """Where some channels of a window lie along the axis. One beyond the selection goes with its nearest."""
        return self._places[spw][channels]

    def spectra(self, amounts: np.ndarray, first: int) -> np.ndarray:
        """The series (..., channel) with `amounts` (..., mode) of the `cosines` from the `first` on."""
        from scipy.fft import idct

        padding = [(0, 0)] * (amounts.ndim - 1) + [(first, 0)]
        return np.sqrt(len(self)) * idct(np.pad(amounts, padding), n=len(self), norm="ortho")

    def amounts(self, spectra: np.ndarray, first: int) -> np.ndarray:
        """The transpose of `spectra`. Divided by the number of channels, it is the inverse."""
        from scipy.fft import dct

        return np.sqrt(len(self)) * dct(spectra, norm="ortho")[..., first:]


def _with_logs(point: Point, axis: ChannelAxis, logs: np.ndarray, variances: np.ndarray) -> Point:
    """With its bandpass multiplied by exp(logs), for `logs` (antenna, hand, channel) of those `variances`."""
    value = np.exp(np.moveaxis(logs, -1, 0))
    error = np.broadcast_to(np.sqrt(variances), value.shape)
    others = [layer for layer in point.factors if not isinstance(layer, BandpassLayer)]
    for layer in point.factors:
        if isinstance(layer, BandpassLayer):
            value = value * layer.value
            error = np.hypot(error, layer.error)
    return replace(point, factors=(*others, BandpassLayer(axis.slots, value, error, np.zeros(value.shape, bool))))


class DishBandpasses(DishParameters):
    """Amounts (antenna, mode, hand, ln(amplitude) or phase). If the gains are free, they have mode 0.

    Each time of the sample has one channel for each group. It sees a step `_smoothed` over that group, and
    the rest of the step is taken to be independent of all else.
    """

    name = "bandpass"
    meaning = "the antennas' bandpasses"
    is_nuisance = True
    longest_step = _WIDEST

    def __init__(self, setting: Setting, axis: ChannelAxis) -> None:
        from scipy import sparse

        self._axis = axis
        self._first = min(setting.layout.free, 1)
        self._shape = setting.layout.antennas, len(axis) - self._first, 2, 2
        self.size = int(np.prod(self._shape))
        modes, _, parts = np.indices(self._shape[1:]).reshape(3, -1)
        labels = np.column_stack([octaves(len(axis))[self._first + modes], parts])
        self.prior = Prior.grouped(labels, _WIDEST, _FIRST, setting.layout.antennas)
        self._groups = np.arange(len(axis))  # each channel's, in the sample
        self._fractions = np.ones(len(axis))  # of its group's weight
        self._slopes = sparse.csr_array((len(axis), len(axis)))  # see `_slopes_in_groups`. One channel has no slope
        self._curvature = np.zeros((setting.layout.antennas, 2, len(axis)))  # of chi-square / 2, for one channel

    def _logs(self, values: np.ndarray) -> np.ndarray:
        """Complex (antenna, hand, channel)."""
        return self._axis.spectra((values.reshape(self._shape) @ [1, 1j]).swapaxes(1, 2), self._first)

    def _transposed(self, logs: np.ndarray) -> np.ndarray:
        """The transpose of `_logs`."""
        return np.ascontiguousarray(self._axis.amounts(logs, self._first).swapaxes(1, 2)).view(float).ravel()

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        return _with_logs(point, self._axis, self._logs(values), (errors.reshape(self._shape)[..., 0] ** 2).sum(axis=1))

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        chunk = at.chunk
        logs = self._logs(step)[:, at.hands][..., self._axis.places(chunk.band.spw, chunk.channels)].astype(
            np.complex64
        )
        return ModelChange(factor=logs[chunk.antenna1] + logs[chunk.antenna2].conj())

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        first, second = _summed_by_end(at.chunk, gradient.factor, self._shape[0])
        return self._transposed(self._along_the_axis(at, first + second.conj()))

    def _along_the_axis(self, at: Place, values: np.ndarray) -> np.ndarray:
        """From a chunk's (antenna, correlation, channel), to (antenna, hand, channel of the axis)."""
        out = np.zeros(self._curvature.shape, np.result_type(values, float))
        places = self._axis.places(at.chunk.band.spw, at.chunk.channels)
        np.add.at(out, (np.arange(len(out))[:, None, None], at.hands[:, None], places), values)
        return out

    def terms(self, at: Place) -> Terms:
        places = self._axis.places(at.chunk.band.spw, at.chunk.channels)
        modes = cosines(places, len(self._axis), min(_SMOOTH_MODES, len(self._axis)))[:, self._first :]
        factors = np.einsum("cm,hk,p->chmkp", modes, np.eye(2), [1, 1j]).reshape(len(places), 2, -1)
        return Terms(GAIN, np.zeros(factors.shape[-1], int), factors, np.ones(1))

    def survey(self, jacobian: Jacobian) -> np.ndarray:
        """The sample gives each antenna's power, and the model's spectrum. The pass has given each channel's weight."""
        bands = jacobian.model.forward.ms.metadata.bands
        weights = np.zeros(len(self._axis))
        starts = {0}
        for _, cells, cell_weights, _ in jacobian.surveyed:
            for band, first, last, channel_weights in zip(
                cells.bands, cells.first, cells.last, cell_weights.by_channel, strict=True
            ):
                places = self._axis.places(bands[band].spw, slice(first, last + 1))
                np.add.at(weights, places, channel_weights[: len(places)])
                starts.add(int(places.min()))
        # A time that has only every few of the groups could not tell a ripple of that period from a gain.
        stride = max(surveyed.cells.stride for surveyed in jacobian.surveyed)
        firsts = np.array(sorted(starts))[::stride]
        self._groups = firsts[np.searchsorted(firsts, np.arange(len(weights)), "right") - 1]
        self._fractions = weights / np.maximum(np.bincount(self._groups, weights)[self._groups], 1e-300)
        edges = np.unique([window.low for surveyed in jacobian.surveyed for window in surveyed.interval.gain_windows])
        self._slopes = _slopes_in_groups(self._groups, weights, self._axis.frequencies, edges)

        power = np.zeros_like(self._curvature)
        sampled_weights = np.zeros(len(self._axis))
        for piece in jacobian.pieces:
            chunk = piece.at.chunk
            first, second = _summed_by_end(chunk, piece.weight * np.abs(piece.predicted) ** 2, len(power))
            power += self._along_the_axis(piece.at, first + second)
            np.add.at(sampled_weights, self._axis.places(chunk.band.spw, chunk.channels), piece.weight.sum(axis=(0, 1)))
        sampled = np.flatnonzero(sampled_weights)
        spectrum = np.interp(
            np.arange(len(weights)), sampled, power.sum(axis=(0, 1))[sampled] / sampled_weights[sampled]
        )
        totals = power.sum(axis=-1)
        self._curvature = totals[..., None] * weights * spectrum / max(weights @ spectrum, 1e-300)
        rough_modes = max(len(self._axis) - _SMOOTH_MODES, 0)
        return np.tile(np.repeat(totals, 2, axis=1), rough_modes)

    def _group_sums(self, logs: np.ndarray) -> np.ndarray:
        """In each channel, the sum over its group."""
        starts = np.flatnonzero(np.diff(self._groups, prepend=-1))
        return np.repeat(np.add.reduceat(logs, starts, axis=-1), np.diff(starts, append=len(self._groups)), axis=-1)

    def sampled(self, step: np.ndarray) -> np.ndarray:
        return self._transposed(self._smoothed(self._logs(step))) / len(self._axis)

    def unsampled(self, step: np.ndarray, product: np.ndarray) -> np.ndarray:
        logs = self._logs(step)
        of_the_rest = self._curvature * (logs - self._smoothed(logs))
        of_the_sample = self._logs(product) / len(self._axis)
        return self._transposed(of_the_rest + self._smoothed_transposed(of_the_sample - of_the_rest))

    def _smoothed(self, logs: np.ndarray) -> np.ndarray:
        """In each group, its mean plus the slope that the means of its gain window have.

        That slope keeps a line straight, as a delay is. Without it the sample would take a staircase for a delay.
        """
        means = self._group_sums(self._fractions * logs)
        return means + _along_channels(self._slopes, means)

    def _smoothed_transposed(self, values: np.ndarray) -> np.ndarray:
        return self._fractions * self._group_sums(values + _along_channels(self._slopes.T, values))

    def learned(self) -> list[Learned]:
        amplitude, phase = np.sqrt(self.prior.variances.reshape(self._shape)[0, :, 0].sum(axis=0)).tolist()
        return [
            Learned(self.name, "amplitude", 100 * amplitude, "%"),
            Learned(self.name, "phase", np.degrees(phase), "deg"),
        ]


def _slopes_in_groups(groups: np.ndarray, weights: np.ndarray, frequencies: np.ndarray, edges: np.ndarray) -> Any:
    """A sparse matrix (channel, channel): from the groups' means, to the line through them less each group's mean.

    groups: (channel,), the first channel of each one's group. weights: (channel,).
    edges: the rising lower edges of the gain windows, in Hz. Each window has a line of its own.
    """
    from scipy import sparse

    totals = np.bincount(groups, weights, len(groups))
    centres = np.bincount(groups, weights * frequencies, len(groups)) / np.maximum(totals, 1e-300)
    windows = np.searchsorted(edges, centres, "right")
    matrix = sparse.csr_array((len(groups), len(groups)))
    for window in np.unique(windows[totals > 0]):
        is_member = (windows == window) & (totals > 0)
        if is_member.sum() < 2:
            continue
        places = np.where(is_member, centres - np.average(centres[is_member], weights=totals[is_member]), 0)
        to_slope = totals * places / max(totals @ places**2, 1e-300)
        offsets = np.where(is_member[groups], frequencies - centres[groups], 0)
        matrix += sparse.csr_array(offsets[:, None]) @ sparse.csr_array(to_slope[None])
    return matrix


def _along_channels(matrix: Any, values: np.ndarray) -> np.ndarray:
    """A sparse matrix times `values` (..., channel)."""
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(values.shape)


def _summed_by_end(chunk: Chunk, values: np.ndarray, antennas: int) -> list[np.ndarray]:
    """The sums of `values` (row, ...) over the rows on which each antenna is the first, and the second."""
    from scipy import sparse

    ones = np.ones(len(values), np.float32)
    rows = np.arange(len(values))
    ends = [sparse.csr_array((ones, (end, rows)), (antennas, len(rows))) for end in (chunk.antenna1, chunk.antenna2)]
    return [(end @ values.reshape(len(rows), -1)).reshape(antennas, *values.shape[1:]) for end in ends]


class ArrayBandpass(SharedParameters):
    """The smooth modes of ln(amplitude) that all antennas share, for each of the `patterns` (pattern, hand)."""

    name = "array bandpass"
    meaning = DishBandpasses.meaning
    is_nuisance = True
    longest_step = _WIDEST

    def __init__(self, setting: Setting, axis: ChannelAxis, patterns: list[tuple[int, int]]) -> None:
        self._axis = axis
        self._antennas = setting.layout.antennas
        first = min(setting.layout.free, 1)
        modes = cosines(np.arange(len(axis)), len(axis), min(_SMOOTH_MODES, len(axis)))[:, first:]
        self._logs = np.einsum("ph,cm->pmhc", np.array(patterns), modes).reshape(-1, 2, len(axis))
        self.size = len(self._logs)
        self.prior = Prior.simple(np.arange(self.size) // modes.shape[1], [_WIDEST] * len(patterns), _FIRST)

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        logs = np.broadcast_to(np.tensordot(values, self._logs, 1), (self._antennas, *self._logs.shape[1:]))
        return _with_logs(point, self._axis, logs, np.sum(errors**2))

    def _factors(self, at: Place) -> np.ndarray:
        """(parameter, correlation, channel)."""
        return 2 * self._logs[:, at.hands][..., self._axis.places(at.chunk.band.spw, at.chunk.channels)]

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        return ModelChange(factor=np.tensordot(step, self._factors(at), 1).astype(np.complex64))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return np.tensordot(self._factors(at), gradient.factor.real.sum(axis=0, dtype=float), 2)


class Bandpass(Kind):
    """What all antennas and both hands share is left to the sky's spectra, if those are refitted."""

    name = "bandpass"
    noun = "bandpasses"
    layer_type = BandpassLayer
    is_per_antenna = True

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "amplitude": "the errors of the bandpasses' amplitudes",
            "phase": "the errors of the bandpasses' phases",
        }
        return meanings.get(part)

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        if not setting.gains_span_channels:
            return []
        ms = setting.components.forward.ms
        axis = ChannelAxis(ms)
        patterns = [] if "sky" in setting.refined else [(1, 1)]
        if all(len(band.parallel) == 2 for band in ms.bands):
            patterns.append((1, -1))
        if not patterns:
            return [DishBandpasses(setting, axis)]
        return [DishBandpasses(setting, axis), ArrayBandpass(setting, axis, patterns)]

    def gains(self, lookup: Lookup, chunk: Chunk) -> np.ndarray:
        """They are 1 wherever none was solved."""
        slots = lookup.timeless(chunk)
        is_unknown = lookup.layer.flag[slots] | (slots < 0)[:, None, None]
        return np.where(is_unknown, 1, lookup.layer.value[slots]).swapaxes(0, 1)[None]

    def export_rows(self, solutions: Solutions) -> Iterator[dict[str, Any]] | None:
        layer = solutions.factor(self.name)
        return _rows(solutions, layer) if layer else None

    def layer_plates(self, subject: Subject, layer: FactorLayer, name: str, title: str) -> Iterator[Plate]:
        from psc_cli.plots.antenna_maps import antenna_maps

        present = np.flatnonzero(subject.layer.present.any(axis=0))
        logs = np.log(layer.value[:, present]).mean(axis=-1).T
        maps = {"amplitude (%)": 100 * logs.real, "phase (deg)": np.degrees(logs.imag)}
        channels = [f"{(low + high) / 2e6:.0f}" for low, high in layer.slots[["low", "high"]].tolist()]
        figure = antenna_maps(maps, [subject.solutions.antennas[k] for k in present], "channel (MHz)", channels)
        yield Plate(
            name,
            title,
            "The error that was left in each antenna's bandpass, as the mean of both polarisations.",
            figure,
        )

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        """Each channel has errors of its own."""
        slots = ChannelAxis(simulation.ms).slots
        draws = simulation.layer_rng.normal(
            0, simulation.errors.bandpass_errors, (len(slots), len(truth.antennas), 2, 2)
        )
        return replace(truth, factors=(*truth.factors, BandpassLayer.exact(slots, np.exp(draws @ [1, 1j]))))


BANDPASS = Bandpass()


def _rows(solutions: Solutions, layer: FactorLayer) -> Iterator[dict[str, Any]]:
    """One row for each channel, antenna and hand."""
    hands = hand_names(solutions.feeds, 2)
    for slot, antenna, hand in np.ndindex(len(layer.slots), len(solutions.antennas), len(hands)):
        value = complex(layer.value[slot, antenna, hand])
        yield {
            "freq_hz": float(layer.slots["low"][slot] + layer.slots["high"][slot]) / 2,
            "antenna": solutions.antennas[antenna],
            "hand": hands[hand],
            "amplitude": abs(value),
            "phase_deg": float(np.angle(value, deg=True)),
            "amplitude_err": float(layer.error[slot, antenna, hand]),
            "spw": int(layer.slots["spw"][slot]),
        }
