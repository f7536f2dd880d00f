"""An array whose dishes each have a shape of their own."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from psc_cli.beams.array import ArrayBeam, Pose
from psc_cli.beams.deformation import Deformer
from psc_cli.beams.protocol import Request
from psc_cli.beams.terms import paths_of
from psc_cli.kernels.simd import aligned

_KEPT_BYTES = 64e6


@dataclass(frozen=True)
class ShapedBeam(ArrayBeam):
    """Some of its `terms` are paths across the aperture. `frequency` is the band's middle."""

    frequency: float = 1e9
    _kept: dict[tuple, np.ndarray] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def _deformers(self) -> list[Deformer]:
        return [Deformer(beam, paths_of(self.terms), self.frequency) for beam, _ in self.groups]

    def _path_ranges(self, frequency: float) -> np.ndarray:
        return np.min([deformer.ranges() for deformer in self._deformers], axis=0) * self.frequency / frequency

    def _sample(self, x: np.ndarray, y: np.ndarray, pose: Pose, terms: int) -> np.ndarray:
        if pose.shape is None:
            return super()._sample(x, y, pose, terms)
        plain = super()._sample(x, y, pose, min(terms, 3))
        out = aligned((*plain.shape[:3], terms, 2, x.shape[1]))
        out[:] = 0
        for number, (_, members) in enumerate(self.groups):
            out[members, :, :, : plain.shape[3], : plain.shape[4]] = plain[members]
            request = Request(members, x, y, pose.centres, pose.frequencies, self.stretch)
            self._deformers[number].add(request, self._coefficients(number, pose, terms > 1), out)
        return out

    def _coefficients(self, group: int, pose: Pose, derivatives: bool) -> np.ndarray:
        """They are the same for every integration of an interval, so the latest are kept."""
        deformer = self._deformers[group]
        assert pose.shape is not None
        key = group, derivatives, pose.shape.tobytes(), pose.frequencies.tobytes()
        if (coefficients := self._kept.get(key)) is None:
            coefficients = deformer.coefficients(pose.shape, pose.frequencies, self.stretch, derivatives)
            if len(self._kept) * coefficients.nbytes > _KEPT_BYTES:
                self._kept.clear()
            self._kept[key] = coefficients
        return coefficients
