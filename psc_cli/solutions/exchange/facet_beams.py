"""Each antenna's solved voltage beam towards some directions, on a grid of the set's own times and channels.

An imager takes the nearest time and frequency, so the grid need only be as fine as the beams change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psc_cli.engines.instrument import Instrument
from psc_cli.engines.protocol import SourceView, aim, shifted
from psc_cli.engines.responses import Responses
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.group import SetGroup
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.exchange.sampling import moments
from psc_cli.solutions.types import Layer

_TURN = np.radians(1)  # of the dishes on the sky, between two times of the grid
_STEP = 0.01  # between two of its frequencies, as a fraction


class FacetBeams:
    """The beams of `instrument`'s fields and bands towards unit `vectors` (n, 3), with the parameters in `dish`.

    Towards one of the `refinement`'s bright sources they have its errors too, but not its polarisation.
    """

    def __init__(self, instrument: Instrument, dish: Layer, vectors: np.ndarray, refinement: Refinement) -> None:
        self._bright = refinement.bright and replace(refinement.bright, polarisation=None)
        self._shift = refinement.beam_shift or (0.0, 0.0)
        self.instrument = instrument
        self.vectors = vectors
        self._dishes = Dishes.solved(dish, instrument.terms)
        ms = instrument.ms
        fields = list(instrument.fields.values())
        observed = np.concatenate([ms.field_times(field.id) for field in fields])
        if len(np.unique(observed)) < len(observed):
            raise PscError("an H5parm has one beam for each time, and these fields share times: split out one field")
        timed = [(time, field) for field in fields for time in self._times(field, dish)]
        self._timed = sorted(timed, key=lambda pair: pair[0])
        self._channels = [(band, self._channels_of(band, dish)) for band in ms.bands]
        every = np.concatenate([band.frequencies[channels] for band, channels in self._channels])
        self.frequencies, self._order = np.unique(every, return_index=True)
        self.times = np.array([time for time, _ in self._timed])

    def _times(self, field: Field, dish: Layer) -> np.ndarray:
        ms = self.instrument.ms
        times = ms.field_times(field.id)
        angles = np.unwrap(ms.metadata.antennas.dish_angles(times, field.pointing_axes)[:, ms.active[0]])
        return times[_nodes(times, angles / _TURN, np.append(dish.slots["start"], dish.slots["end"]))]

    def _channels_of(self, band: Band, dish: Layer) -> np.ndarray:
        edges = np.append(dish.slots["low"], dish.slots["high"])
        return _nodes(band.frequencies, np.log(band.frequencies) / _STEP, edges)

    def at(self, node: int) -> np.ndarray:
        """At `times[node]`, complex (frequency, antenna, direction, hand). Flagged parameters are nominal."""
        time, field = self._timed[node]
        bands = [self._voltages(field, time, band, channels) for band, channels in self._channels]
        return np.concatenate(bands)[self._order]

    def _voltages(self, field: Field, time: float, band: Band, channels: np.ndarray) -> np.ndarray:
        instrument = self.instrument
        times = np.array([time])
        beam = instrument.beams[band.id]
        angles = instrument.ms.metadata.antennas.dish_angles(times, field.pointing_axes)
        dish = shifted(self._dishes.at(moments(field, band, times)), angles, self._shift)
        pose = beam.pose(band.frequencies[channels], dish[0][:, channels] if dish.shape[2] > 1 else dish[0])
        lm = aim(self.vectors, field)[1]
        used = instrument.ms.active
        sources = SourceView(self._bright, field.pointing_axes, times, np.zeros(1)) if self._bright else None
        turn = np.array(geometry.dish_frame([1, 0], [0, 1], angles.T), np.float32)
        beams = Responses(beam, sources, 0, turn, lm).sample(pose.complex_in_both_hands(), derivatives=False)
        values = _complex(beams[used, :, :2, 0])
        if len(screens := beam.screens(lm, pose).phasors):
            values = values * _complex(screens[used])[:, :, None]
        if instrument.model.derotated and band.feeds == "XY":  # XX and YY then each hold both feeds
            values = values.mean(axis=2, keepdims=True)
        out = np.ones((len(channels), beam.count, len(self.vectors), 2), np.complex64)
        out[:, used] = values[..., : len(self.vectors)].transpose(1, 0, 3, 2)
        return out


class JoinedBeams:
    """The beams of each member of `ms` on one grid, which has the times and frequencies of all their own.

    A point of it takes its beams from the set whose data lie nearest, counted in integrations and channels.
    """

    def __init__(self, ms: MeasurementSet, members: Sequence[FacetBeams]) -> None:
        self.ms = ms
        self._members = members
        self._antennas = [np.arange(len(ms.metadata.antennas))]
        if isinstance(ms, SetGroup):
            self._antennas = [numbers.antennas for numbers in ms.numbers]
        self.times = np.unique(np.concatenate([beams.times for beams in members]))
        self.frequencies = np.unique(np.concatenate([beams.frequencies for beams in members]))
        integration = np.median(ms.runs["interval"]) or 1.0
        channel = np.median(np.concatenate([np.abs(band.widths) for band in ms.bands])) or 1.0
        time_gaps = []
        frequency_gaps = []
        for member in ms.members:
            times = np.unique(member.runs["time"])
            time_gaps.append(np.abs(times[_nearest(times, self.times)] - self.times))
            channels = np.unique(np.concatenate([band.frequencies for band in member.bands]))
            frequency_gaps.append(np.abs(channels[_nearest(channels, self.frequencies)] - self.frequencies))
        self._time_gaps = np.array(time_gaps) / integration  # (member, time)
        self._frequency_gaps = np.array(frequency_gaps) / channel  # (member, frequency)

    def __iter__(self) -> Iterator[np.ndarray]:
        """For each of `times`, complex (frequency, antenna, direction, hand). An antenna without data has ones."""
        shape = len(self.frequencies), len(self.ms.metadata.antennas), len(self._members[0].vectors), 2
        for time, time_gaps in zip(self.times, self._time_gaps.T, strict=True):
            voltages = np.ones(shape, np.complex64)
            owners = (time_gaps[:, None] + self._frequency_gaps).argmin(axis=0)
            for owner in np.unique(owners):
                beams = self._members[owner]
                rows = np.flatnonzero(owners == owner)
                values = beams.at(int(_nearest(beams.times, time)))[_nearest(beams.frequencies, self.frequencies[rows])]
                voltages[np.ix_(rows, self._antennas[owner])] = values
            yield voltages


def _nearest(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, the index of the nearest of the rising `nodes`."""
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, values)


def _complex(parts: np.ndarray) -> np.ndarray:
    """From (..., part, direction)."""
    return parts[..., 0, :] + 1j * parts[..., 1, :]


def _nodes(values: np.ndarray, steps: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Indices into monotonic `values`: the ends, both sides of each of the `edges`, and one for each whole step."""
    crossings = np.flatnonzero(np.diff(np.searchsorted(np.unique(edges), values)))
    stepped = np.flatnonzero(np.diff(np.floor(steps))) + 1
    return np.unique(np.concatenate([[0, len(values) - 1], crossings, crossings + 1, stepped]))
