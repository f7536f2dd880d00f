"""The beams of all the antennas of an array."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.beams.analytic import NoBeam
from psc_cli.beams.protocol import Beam, Request
from psc_cli.beams.terms import POINTING_TERMS
from psc_cli.simd import aligned, padded


class Pose(NamedTuple):
    """The state of every dish at one time, over some channels.

    centres: float32 (antenna, channel, hand, 2), offset and squint together.
    elements: how many Jones elements must be evaluated; 1 when the two hands see the same beam.
    shape: (antenna, term), the aperture terms of a `ShapedBeam`.
    """

    frequencies: np.ndarray
    centres: np.ndarray
    elements: int
    shape: np.ndarray | None = None

    def channels(self, which: slice) -> "Pose":
        return self._replace(frequencies=self.frequencies[which], centres=np.ascontiguousarray(self.centres[:, which]))


@dataclass(frozen=True)
class ArrayBeam:
    """Each kind of beam with the antennas that have it, out of `count` antennas.

    `squint` (2,), if given, replaces the beams' own: the first hand's centre at 1 GHz. `stretch` widens them all.
    """

    groups: tuple[tuple[Beam, np.ndarray], ...]
    count: int
    squint: np.ndarray | None = None
    stretch: float = 1.0
    terms: tuple[str, ...] = POINTING_TERMS

    @property
    def name(self) -> str:
        return "; ".join(dict.fromkeys(beam.name for beam, _ in self.groups))

    @property
    def is_flat(self) -> bool:
        """Whether there is no beam at all."""
        return all(isinstance(beam, NoBeam) for beam, _ in self.groups)

    def flattened(self) -> "ArrayBeam":
        """The same antennas without beams."""
        return ArrayBeam(((NoBeam(), np.concatenate([members for _, members in self.groups])),), self.count)

    def kinds(self) -> list["ArrayBeam"]:
        """Each kind of dish as an array of one."""
        return [replace(self, groups=((beam, np.array([0])),), count=1) for beam, _ in self.groups]

    def fwhm(self, frequency: float) -> float:
        """The narrowest power beam's width."""
        return self.stretch * min(float(beam.fwhm(np.array([frequency]))[0]) for beam, _ in self.groups)

    def ranges(self, frequency: float) -> np.ndarray:
        """For each of `terms`, the size of a change that remakes the beam."""
        return np.full(2, self.fwhm(frequency))

    def pose(self, frequencies: np.ndarray, dish: np.ndarray | None = None) -> Pose:
        """The beams' centres for offsets `dish` (antenna, channel, hand, 2); any of its axes may have length 1."""
        centres = np.zeros((self.count, len(frequencies), 2, 2), np.float32)
        for beam, members in self.groups:
            own = self.squint is None
            centres[members] = beam.squint(frequencies) if own else np.multiply.outer(1e9 / frequencies, self._hands)
        if dish is not None:
            centres += dish
        apart = not self.is_flat and bool((centres[:, :, 0] != centres[:, :, 1]).any())
        return Pose(frequencies, centres, max(1 + apart, *(beam.elements for beam, _ in self.groups)))

    @property
    def _hands(self) -> np.ndarray:
        return np.multiply.outer([1, -1], np.asarray(self.squint))

    def sample(self, x: np.ndarray, y: np.ndarray, pose: Pose, derivatives: bool = False) -> np.ndarray:
        """Voltages (antenna, channel, element, term, part, direction) at float32 x, y (antenna, direction).

        See `Beam.sample`. The entries of antennas without a beam are undefined.
        """
        parts = 1 + any(beam.is_complex for beam, _ in self.groups)
        out = aligned((self.count, len(pose.frequencies), pose.elements, 1 + 2 * derivatives, parts, x.shape[1]))
        if len(self.groups) > 1 and (parts == 2 or pose.elements == 4):
            out[:] = 0
        for beam, members in self.groups:
            beam.sample(Request(members, x, y, pose.centres, pose.frequencies, self.stretch), out)
        return out

    def voltages(self, x: np.ndarray, y: np.ndarray, frequencies: np.ndarray, derivatives: bool = False) -> np.ndarray:
        """The mean over antennas of the nominal voltage beam, complex (channel, hand, term, direction)."""
        typical = ArrayBeam(
            tuple((beam, np.array([k])) for k, (beam, _) in enumerate(self.groups)),
            len(self.groups),
            self.squint,
            self.stretch,
        )
        where = np.zeros((2, typical.count, padded(len(x))), np.float32)
        where[0, :, : len(x)], where[1, :, : len(x)] = x, y
        parts = typical.sample(where[0], where[1], typical.pose(frequencies), derivatives)[:, :, :2, ..., : len(x)]
        shares = np.array([len(members) for _, members in self.groups], np.float32)
        mean = np.tensordot(shares / shares.sum(), parts, 1)
        mean = mean[..., 0, :] + 1j * mean[..., 1, :] if mean.shape[-2] == 2 else mean[..., 0, :]
        return np.broadcast_to(mean, (len(mean), 2, *mean.shape[2:]))
