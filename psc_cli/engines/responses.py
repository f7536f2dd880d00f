"""The antennas' responses towards some directions, with the errors of their apertures and of the brightest sources.

Each of those errors is a real field on the sky times a coefficient. The fields come in families:

MODES: the far fields of `aperture_errors`, added to a beam.
KEPT_MODES: the same for all antennas at once, while the intrinsic fluxes change so that the apparent ones stay.
SOURCES: 1 towards one of the bright sources and 0 elsewhere, added to a beam.
BRIGHTNESS: likewise, but multiplied by the beam, and for all antennas at once.
"""

import numpy as np

from psc_cli.beams.array import ArrayBeam, Pose
from psc_cli.engines.protocol import ResponseGradient, SourceView
from psc_cli.kernels.jit import lean_kernel
from psc_cli.kernels.simd import aligned

MODES = "modes"
KEPT_MODES = "kept modes"
SOURCES = "sources"
BRIGHTNESS = "brightness"


class Responses:
    """At one `time` of a view, towards float32 `lm` (2, direction). `turn` is that time's among `View.turns`."""

    def __init__(
        self, beam: ArrayBeam, sources: SourceView | None, time: int, turn: np.ndarray, lm: np.ndarray
    ) -> None:
        self._beam = beam
        self._sources = sources
        self._time = time
        self._x, self._y = turn @ lm
        self._owners = np.full(lm.shape[1], -1)
        if sources:
            self._owners = sources.errors.sources.owners(sources.axes, lm)
        self._members = np.flatnonzero(self._owners >= 0)  # the directions that belong to any source

    def sample(self, pose: Pose, derivatives: bool) -> np.ndarray:
        """See `ArrayBeam.sample`. With errors towards sources, the pose must be `complex_in_both_hands`."""
        beams = self._beam.sample(self._x, self._y, pose, derivatives)
        if len(self._members):
            residuals, factors = self._source_errors(pose.frequencies)
            _add_source_errors(self._members, self._owners, residuals, factors, self._beam.members, beams)
        return beams

    def _source_errors(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._sources is not None
        return self._sources.at(self._time, frequencies, self._beam.count)

    def factors(self, frequencies: np.ndarray) -> np.ndarray:
        """Each direction's `SourceErrors.voltage_factors`, as float32 (channel, hand, direction)."""
        factors = np.ones((len(frequencies), 2, len(self._owners)), np.float32)
        if len(self._members):
            factors[..., self._members] = self._source_errors(frequencies)[1][..., self._owners[self._members]]
        return factors

    def empty_projections(self, pose: Pose) -> np.ndarray:
        """Zeros for `GradientSums.projections`; none if no errors act on these directions."""
        if not (pose.apertures or len(self._members)):
            return np.zeros((0, 0, 0, 0, 0), np.float32)
        projections = aligned((len(pose.frequencies), 3, self._beam.count, 2, self._x.shape[1]))
        projections[:] = 0
        return projections

    def gradients(self, pose: Pose, projections: np.ndarray) -> list[ResponseGradient]:
        """The gradients for the families' coefficients, from `projections` that `add_gradient` has filled."""
        gradients = {}
        if len(self._members):
            factors = self._source_errors(pose.frequencies)[1]
            along = np.zeros((*projections.shape[:-1], factors.shape[-1]), np.float32)
            _project_sources(self._members, self._owners, factors, projections, along)
            gradients[SOURCES] = _conjugate(along)
            gradients[BRIGHTNESS] = along[:, 2].sum(axis=1)[None]
        if pose.apertures:
            by_field = None
            for members, fields in self._beam.aperture_fields(self._x, self._y, pose):
                projected = _conjugate(_along(projections[:, :2], fields))
                if by_field is None:
                    by_field = projected
                by_field[members] = projected[members]
            assert by_field is not None
            gradients[MODES] = pose.apertures.to_modes(by_field)
        return [ResponseGradient(family, self._time, pose.frequencies, values) for family, values in gradients.items()]


def _along(projections: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The sum over directions of `projections` (channel, ..., direction) times `fields` (channel, field, direction)."""
    rows = projections.reshape(len(projections), -1, projections.shape[-1])
    return (rows @ fields.mT).reshape(*projections.shape[:-1], -1)


def _conjugate(parts: np.ndarray) -> np.ndarray:
    """Complex (antenna, channel, hand, field), from the first two of `parts` (channel, part, antenna, hand, field)."""
    return (parts[:, 0] - 1j * parts[:, 1]).swapaxes(0, 1)


def merged(gradients: list[ResponseGradient]) -> list[ResponseGradient]:
    """With those of the same family, time and frequencies added up."""
    sums: dict[tuple, ResponseGradient] = {}
    for gradient in gradients:
        key = gradient.family, gradient.time, gradient.frequencies.tobytes()
        if key in sums:
            gradient = gradient._replace(values=gradient.values + sums[key].values)
        sums[key] = gradient
    return list(sums.values())


@lean_kernel
def _add_source_errors(
    members: np.ndarray,
    owners: np.ndarray,
    residuals: np.ndarray,
    factors: np.ndarray,
    antennas: np.ndarray,
    beams: np.ndarray,
) -> None:
    """E <- (E + residual) diag(factors) towards the directions in `members`; see `SourceView.at`."""
    for antenna in antennas:
        for channel, element, term, part in np.ndindex(beams.shape[1:5]):
            row = beams[antenna, channel, element, term, part]
            own_factors = factors[channel, element if element < 2 else 3 - element]
            own_residuals = residuals[antenna, channel, part]
            is_value = term == 0 and element < 2
            for k in members:
                source = np.uint64(owners[np.uint64(k)])
                value = row[np.uint64(k)] + own_residuals[source] if is_value else row[np.uint64(k)]
                row[np.uint64(k)] = value * own_factors[source]


@lean_kernel
def _project_sources(
    members: np.ndarray, owners: np.ndarray, factors: np.ndarray, projections: np.ndarray, out: np.ndarray
) -> None:
    """Multiply the `members`' G by their factors, and add all their `projections` to `out` (..., source)."""
    for channel, part, antenna, hand in np.ndindex(projections.shape[:4]):
        row = projections[channel, part, antenna, hand]
        sums = out[channel, part, antenna, hand]
        for k in members:
            source = np.uint64(owners[np.uint64(k)])
            if part < 2:
                row[np.uint64(k)] *= factors[channel, hand, source]
            sums[source] += row[np.uint64(k)]
