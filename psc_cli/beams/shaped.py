"""An array whose dishes each have a shape of their own."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from psc_cli.beams.array import ArrayBeam, Pose
from psc_cli.beams.deformation import Deformer
from psc_cli.beams.protocol import Request
from psc_cli.beams.terms import WIDTH
from psc_cli.simd import aligned

_KEPT_BYTES = 64e6


@dataclass(frozen=True)
class ShapedBeam(ArrayBeam):
    """`terms` go on after the offsets with paths and, last, perhaps the width. `frequency` is the band's middle."""

    frequency: float = 1e9
    _kept: dict[tuple, np.ndarray] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def _deformers(self) -> list[Deformer]:
        paths = tuple(term for term in self.terms[2:] if term != WIDTH)
        return [Deformer(beam, paths, self.frequency) for beam, _ in self.groups]

    def ranges(self, frequency: float) -> np.ndarray:
        paths = np.min([deformer.ranges() for deformer in self._deformers], axis=0) * self.frequency / frequency
        return np.concatenate([super().ranges(frequency), paths, [1.0] * (WIDTH in self.terms)])

    def pose(self, frequencies: np.ndarray, dish: np.ndarray | None = None) -> Pose:
        if dish is None or dish.shape[-1] == 2:
            return super().pose(frequencies, dish)
        shape = np.broadcast_to(dish[:, dish.shape[1] // 2, 0, 2:], (self.count, len(self.terms) - 2))
        return super().pose(frequencies, dish[..., :2])._replace(shape=shape)

    def sample(self, x: np.ndarray, y: np.ndarray, pose: Pose, derivatives: bool = False) -> np.ndarray:
        if pose.shape is None:
            return super().sample(x, y, pose, derivatives)
        has_width = WIDTH in self.terms
        narrowing = (1 / (1 + pose.shape[:, -1:] * has_width)).astype(np.float32)
        x, y, pose = x * narrowing, y * narrowing, pose._replace(centres=pose.centres * narrowing[..., None, None])
        plain = super().sample(x, y, pose, derivatives)
        out = aligned((*plain.shape[:3], 1 + (len(self.terms) - has_width) * derivatives, 2, x.shape[1]))
        out[:] = 0
        for number, (_, members) in enumerate(self.groups):
            out[members, :, :, : plain.shape[3], : plain.shape[4]] = plain[members]
            request = Request(members, x, y, pose.centres, pose.frequencies, self.stretch)
            self._deformers[number].add(request, self._coefficients(number, pose, derivatives), out)
        if not (derivatives and has_width):
            return out
        # Widening moves each point outwards from the centre, as shifting the centre towards it would.
        hands = [0, 1, 0, 1][: out.shape[2]]
        away = [own[:, None, None] - pose.centres[:, :, hands, axis, None] for axis, own in enumerate((x, y))]
        wider = out[:, :, :, 1] * away[0][:, :, :, None] + out[:, :, :, 2] * away[1][:, :, :, None]
        out = np.concatenate([out, wider[:, :, :, None]], axis=3)
        out[:, :, :, [1, 2, -1]] *= narrowing.reshape(-1, 1, 1, 1, 1, 1)
        return out

    def _coefficients(self, group: int, pose: Pose, derivatives: bool) -> np.ndarray:
        """They are the same for every integration of an interval, so the latest are kept."""
        deformer = self._deformers[group]
        assert pose.shape is not None
        amounts = pose.shape[:, : len(deformer.terms)]
        key = group, derivatives, amounts.tobytes(), pose.frequencies.tobytes()
        if (found := self._kept.get(key)) is None:
            found = deformer.coefficients(amounts, pose.frequencies, self.stretch, derivatives)
            if len(self._kept) * found.nbytes > _KEPT_BYTES:
                self._kept.clear()
            self._kept[key] = found
        return found
