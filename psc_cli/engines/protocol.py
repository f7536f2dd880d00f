"""What an engine is given, and what it must do."""

from typing import NamedTuple, Protocol

import numpy as np

from psc_cli.beams.array import ArrayBeam, Pose
from psc_cli.engines.fringe_kernel import Rows, Run
from psc_cli.kernels.simd import pad
from psc_cli.measures import geometry
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.ms.subtables.metadata import HAND, Field
from psc_cli.sky.source_errors import SourceErrors


class SourceView:
    """The `errors` towards bright sources, with the field's pointing `axes`, and a view's `times` and `feed_angles`."""

    def __init__(self, errors: SourceErrors, axes: np.ndarray, times: np.ndarray, feed_angles: np.ndarray) -> None:
        self.errors = errors
        self.axes = axes
        self.times = times
        self.feed_angles = feed_angles
        self._kept: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}

    def at(self, time: int, frequencies: np.ndarray, antennas: int) -> tuple[np.ndarray, np.ndarray]:
        """Float32 residuals (antenna, channel, part, source), and voltage factors (channel, hand, source)."""
        key = time, frequencies.tobytes()
        if key not in self._kept:
            factors = self.errors.voltage_factors(self.times[time], self.feed_angles[time], frequencies)
            residuals = np.zeros((antennas, len(frequencies), 2, factors.shape[-1]), np.float32)
            if self.errors.residuals is not None:
                values = self.errors.residuals_at(self.times[time], frequencies)
                residuals[:] = np.stack([values.real, values.imag], axis=2)
            self._kept[key] = residuals, factors.astype(np.float32)
        return self._kept[key]


class View(NamedTuple):
    """Samples to predict, all of one field and band.

    rows: the baselines in order of time; those of time k are `bounds[k]` to `bounds[k + 1]`.
    widths: each channel's width, or zeros for no smearing.
    angles: (time, antenna), by which each dish is turned on the sky.
    dish: (time, antenna, channel, hand, term), or None for nominal pointing. Any axis may have length 1.
    correlations: their names, in the order of the output.
    feed_angles: (time,), the position angle from which the feeds measure linear polarisation.
    derotated: whether the samples have been turned back by that angle.
    sources: any errors towards bright sources. Grids know nothing of those, so they must not hold such sources.
    """

    rows: Rows
    bounds: np.ndarray
    frequencies: np.ndarray
    widths: np.ndarray
    angles: np.ndarray
    beam: ArrayBeam
    dish: np.ndarray | None
    correlations: tuple[str, ...]
    derivatives: bool
    feed_angles: np.ndarray
    derotated: bool = False
    sources: SourceView | None = None

    @property
    def terms(self) -> int:
        """The value, and any derivatives."""
        return 1 + (2 * len(self.beam.terms) if self.derivatives else 0)

    def pose(self, frequencies: np.ndarray, dish: np.ndarray | None) -> Pose:
        """`ArrayBeam.pose`, with room for any errors towards sources."""
        pose = self.beam.pose(frequencies, dish)
        return pose.complex_in_both_hands() if self.sources else pose

    def poses(self, runs: list[slice]) -> list[list[Pose]]:
        """The dishes at each time, over each of some runs of channels."""
        whole = (self.pose(self.frequencies, dish) for dish in ([None] if self.dish is None else self.dish))
        cut = [[pose.channels(channels) for channels in runs] for pose in whole]
        return [cut[time % len(cut)] for time in range(len(self.angles))]

    def antennas(self, time: int) -> np.ndarray:
        """Those that have rows at one of the times."""
        rows = slice(self.bounds[time], self.bounds[time + 1])
        return np.union1d(self.rows.antenna1[rows], self.rows.antenna2[rows])

    def cut(self, channels: slice) -> "View":
        """The view of some of the channels."""
        dish = self.dish
        if dish is not None and dish.shape[2] > 1:
            dish = dish[:, :, channels]
        return self._replace(frequencies=self.frequencies[channels], widths=self.widths[channels], dish=dish)

    def turns(self) -> np.ndarray:
        """Float32 (time, 2, antenna, 2). Times l and m (2, direction), it gives x and y in each dish's frame."""
        return np.stack(geometry.dish_frame([1, 0], [0, 1], self.angles[..., None]), axis=1).astype(np.float32)

    def unbeamed(self) -> "View":
        """The view of components that the beams do not act on. A phase screen still does."""
        flat = self._replace(beam=self.beam.flattened())
        return flat if self.beam.screen_terms else flat._replace(dish=None, derivatives=False)

    def runs(self, longest: int, groups: np.ndarray | None = None) -> list[tuple[slice, Run]]:
        """The channels as stretches of at most `longest`: evenly spaced, of one width and in one of `groups`."""
        frequencies = self.frequencies
        widths = self.widths
        longest = -(-len(frequencies) // -(-len(frequencies) // longest))
        runs = []
        start = 0
        while start < len(frequencies):
            part = frequencies[start : start + longest]
            step = part[1] - part[0] if len(part) > 1 else 0.0
            even = np.abs(part - part[0] - step * np.arange(len(part))) < 1e-12 * part
            if groups is not None:
                even &= groups[start : start + longest] == groups[start]
            count = int(np.argmin(np.append(even & (widths[start : start + longest] == widths[start]), False)))
            runs.append((slice(start, start + count), Run(float(part[0]), float(step), float(widths[start]), count)))
            start += count
        return runs


def baselines(uvw: np.ndarray, durations: np.ndarray, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """`Rows.delay`, and `Rows.drift` as the Earth turns. Coordinates that are not finite count as zero."""
    delay = np.where(np.isfinite(uvw), uvw / LIGHT_SPEED, 0)
    return delay, np.cross(field.phase_axes[:, 2], delay) * (geometry.EARTH_ROTATION * durations[:, None])


def sky_offsets(angles: np.ndarray) -> np.ndarray:
    """The offsets (..., axis of the dish, axis of the sky) of dishes at `angles` that move a beam east, and north."""
    return np.stack(geometry.dish_frame([1, 0], [0, 1], angles[..., None]), axis=-2)


def shifted(dish: np.ndarray | None, angles: np.ndarray, shift: tuple[float, float]) -> np.ndarray:
    """A `View.dish` with every beam moved east and north on the sky, for `angles` (time, antenna)."""
    moves = np.zeros((*angles.shape, 1, 1, 2 if dish is None else dish.shape[-1]))
    moves[..., 0, 0, :2] = sky_offsets(angles) @ shift
    return moves if dish is None else dish + moves


def aim(vectors: np.ndarray, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """For the kernels: l, m and n - 1 from the phase centre, and float32 l and m from the pointing centre."""
    l, m, n = field.pointing_axes @ vectors.T
    ahead = np.where(n > 0, [l, m], 1e3)  # the beams do not reach behind the dish
    return pad(field.phase_axes @ vectors.T - [[0], [0], [1]], np.float64), pad(ahead, np.float32)


class FluxGradient(NamedTuple):
    """dL/dF for the Stokes I fluxes F of the components `members` of an engine's part, at some `frequencies`.

    values: (frequency, member). A change of spectrum dF(frequency) changes L by the sum of values dF.
    """

    frequencies: np.ndarray
    members: np.ndarray
    values: np.ndarray


class ResponseGradient(NamedTuple):
    """A change c of the coefficients of a `family` of `responses`, at one `time`, changes L by Re sum conj(values) c.

    values: (antenna, frequency, hand, field). The first axis has length 1 in the families of the whole array.
    """

    family: str
    time: int
    frequencies: np.ndarray
    values: np.ndarray


class EngineGradient(NamedTuple):
    """The gradient of L = Re sum conj(data) V, where V is an engine's prediction of a view.

    dish: (time, antenna, hand, term), for the dish parameters.
    flux, responses: empty from an engine that has no components.
    """

    dish: np.ndarray
    flux: list[FluxGradient]
    responses: list[ResponseGradient]


class Engine(Protocol):
    """Predicts one part of the sky for one field. Threads may share an engine."""

    @property
    def grid_bytes(self) -> int:
        """The memory that its uv grids hold."""

    def add(self, view: View, out: np.ndarray) -> None:
        """Add the visibilities to complex64 `out` (row, correlation, term, channel).

        The terms are the value and, with `view.derivatives`, its derivatives with respect to the dish parameters of
        the first antenna and then of the second.
        """

    def gradient(self, view: View, data: np.ndarray) -> EngineGradient:
        """The adjoint of `add`, applied to complex64 `data` (row, correlation, channel)."""


def dish_gradient(view: View, predicted: np.ndarray, data: np.ndarray) -> np.ndarray:
    """`EngineGradient.dish`, from a prediction (row, correlation, term, channel) that has all the derivatives."""
    terms = len(view.beam.terms)
    out = np.zeros((len(view.angles), view.beam.count, 2, terms))
    by_row = np.einsum("rktc,rkc->rkt", predicted[:, :, 1:].view(np.float32), data.view(np.float32))
    times = np.repeat(np.arange(len(view.angles)), np.diff(view.bounds))
    for number, name in enumerate(view.correlations):
        for end, antennas in enumerate((view.rows.antenna1, view.rows.antenna2)):
            hand = 0 if name == "I" else HAND[name[end]]
            np.add.at(out[:, :, hand], (times, antennas), by_row[:, number, end * terms : (end + 1) * terms])
    return out
