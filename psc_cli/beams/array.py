"""The beams of all the antennas of an array."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psc_cli.beams.aperture_errors import ApertureErrors, AperturePose, far_fields, wavenumbers
from psc_cli.beams.array_kernel import add_fields, add_width_derivative, sample_screens
from psc_cli.beams.models.analytic import NoBeam
from psc_cli.beams.protocol import Beam, Request
from psc_cli.beams.terms import POINTING_TERMS, WIDTH, ScreenTerm, find_terms, paths_of
from psc_cli.kernels.simd import aligned, padded

_ROUND = 1e-4  # of the power on the axis, which is the engines' usual accuracy


class Pose(NamedTuple):
    """The state of every dish at one time, over some channels.

    centres: float32 (antenna, channel, hand, 2), offset and squint together, times any `narrowing`.
    elements: how many Jones elements must be evaluated; 1 when the two hands see the same beam.
    rates: float32 (channel,); see `ScreenTerm`. They are zero without screen terms.
    shape: (antenna, term), the paths across a `ShapedBeam`'s apertures.
    narrowing: float32 (antenna,), 1 / (1 + the fraction by which each beam is wider); None if that is not a term.
    gradients: float32 (antenna, channel, 2), of the phase east and north, in turns a radian; None if all are zero.
    apertures: any errors of the apertures. is_complex: whether even a real beam must have room for imaginary parts.
    """

    frequencies: np.ndarray
    centres: np.ndarray
    elements: int
    rates: np.ndarray
    shape: np.ndarray | None = None
    narrowing: np.ndarray | None = None
    gradients: np.ndarray | None = None
    apertures: AperturePose | None = None
    is_complex: bool = False

    def complex_in_both_hands(self) -> "Pose":
        """With room for errors to be added to the beams."""
        return self._replace(elements=max(self.elements, 2), is_complex=True)

    def channels(self, which: slice) -> "Pose":
        centres = np.ascontiguousarray(self.centres[:, which])
        gradients = None if self.gradients is None else np.ascontiguousarray(self.gradients[:, which])
        return self._replace(
            frequencies=self.frequencies[which],
            centres=centres,
            rates=self.rates[which],
            gradients=gradients,
            apertures=self.apertures and self.apertures.channels(which),
        )


class Screens(NamedTuple):
    """Each antenna's phase towards some directions: rate (east l + north m), for its two screen terms.

    They multiply both hands alike.
    phasors: float32 (antenna, channel, part, direction), with no antennas if every phase is zero.
    lm: float32 (2, direction). rates: float32 (channel,).
    """

    phasors: np.ndarray
    lm: np.ndarray
    rates: np.ndarray


@dataclass(frozen=True)
class ArrayBeam:
    """Each kind of beam with the antennas that have it, out of `count` antennas.

    `squint` (2,), if given, replaces the beams' own: the first hand's centre at 1 GHz. `stretch` widens them all.
    `errors` of the apertures, if any, are added to the beams. They must be in the order of these antennas.
    """

    groups: tuple[tuple[Beam, np.ndarray], ...]
    count: int
    squint: np.ndarray | None = None
    stretch: float = 1.0
    terms: tuple[str, ...] = POINTING_TERMS
    errors: ApertureErrors | None = field(default=None, kw_only=True)

    @property
    def name(self) -> str:
        return "; ".join(dict.fromkeys(beam.name for beam, _ in self.groups))

    @cached_property
    def is_flat(self) -> bool:
        """Whether there is no beam at all."""
        return all(isinstance(beam, NoBeam) for beam, _ in self.groups)

    def flattened(self) -> "ArrayBeam":
        """The same antennas without beams."""
        return ArrayBeam(((NoBeam(), self.members),), self.count, terms=self.terms)

    @cached_property
    def members(self) -> np.ndarray:
        """The antennas that have a beam."""
        return np.concatenate([members for _, members in self.groups])

    @cached_property
    def _screen(self) -> list[ScreenTerm]:
        screen = [term for term in find_terms(self.terms) if isinstance(term, ScreenTerm)]
        assert len(screen) in (0, 2), "the engines take one phase screen"
        return screen

    @property
    def screen_terms(self) -> int:
        """How many of `terms`, at their end, belong to a phase screen: 0 or 2."""
        return len(self._screen)

    def _screen_rates(self, frequencies: np.ndarray) -> np.ndarray:
        return self._screen[0].rates(frequencies) if self._screen else np.zeros(len(frequencies))

    def kinds(self) -> list["ArrayBeam"]:
        """Each kind of dish as an array of one."""
        errors = self.errors and self.errors.of_the_array()
        return [replace(self, groups=((beam, np.array([0])),), count=1, errors=errors) for beam, _ in self.groups]

    def fwhm(self, frequency: float) -> float:
        """The narrowest power beam's width."""
        return self.stretch * min(float(beam.fwhm(np.array([frequency]))[0]) for beam, _ in self.groups)

    def is_round(self, frequency: float) -> bool:
        """Whether turning the dishes leaves each hand's power the same, around the half-power point."""
        ring = self.fwhm(frequency) / 2 * np.exp(2j * np.pi * np.arange(16) / 16)
        power = np.abs(self.voltages(ring.real, ring.imag, np.array([frequency]))) ** 2
        return bool(np.ptp(power, axis=-1).max() < _ROUND)

    def ranges(self, frequency: float) -> np.ndarray:
        """For each of `terms`, the size of a change that remakes the beam."""
        fwhm = self.fwhm(frequency)
        ranges = [fwhm, fwhm, *self._path_ranges(frequency)]
        if WIDTH in self.terms:
            ranges.append(1.0)
        for term in self._screen:  # a radian of phase across the beam
            rate = float(term.rates(np.array(frequency)))
            ranges.append(1 / (rate * min(fwhm, 1)))
        return np.array(ranges)

    def _path_ranges(self, frequency: float) -> np.ndarray:
        return np.zeros(0)

    def pose(self, frequencies: np.ndarray, dish: np.ndarray | None = None) -> Pose:
        """For parameters `dish` (antenna, channel, hand, term), of which the first three axes may have length 1."""
        centres = np.zeros((self.count, len(frequencies), 2, 2), np.float32)
        for beam, members in self.groups:
            has_model_squint = self.squint is None
            centres[members] = (
                beam.squint(frequencies) if has_model_squint else np.multiply.outer(1e9 / frequencies, self._hands)
            )
        if dish is not None:
            centres += dish[..., :2]
        apart = not self.is_flat and bool((centres[:, :, 0] != centres[:, :, 1]).any())
        elements = max(1 + apart, *(beam.elements for beam, _ in self.groups))
        rates = self._screen_rates(frequencies)
        is_given = dish is not None and dish.shape[-1] > 2
        further = np.zeros((self.count, len(frequencies), len(self.terms) - 2))
        if dish is not None and is_given:
            further[:] = dish[:, :, 0, 2:]
        paths = len(paths_of(self.terms))
        middle = further[:, len(frequencies) // 2]
        pose = Pose(frequencies, centres, elements, rates.astype(np.float32))
        if self.errors and not self.is_flat:
            apertures = self.errors.posed(frequencies, centres, self._wavenumbers(frequencies))
            pose = pose._replace(apertures=apertures).complex_in_both_hands()
        if paths and is_given:
            pose = pose._replace(shape=middle[:, :paths])
        if WIDTH in self.terms and not self.is_flat:
            narrowing = (1 / (1 + middle[:, paths])).astype(np.float32)
            pose = pose._replace(centres=centres * narrowing[:, None, None, None], narrowing=narrowing)
        if self.screen_terms and further[..., -2:].any():
            pose = pose._replace(gradients=(further[..., -2:] * rates[:, None] / (2 * np.pi)).astype(np.float32))
        return pose

    def _wavenumbers(self, frequencies: np.ndarray) -> np.ndarray:
        """Each antenna's (antenna, channel); see `aperture_errors.wavenumbers`."""
        assert self.errors is not None
        numbers = np.zeros((self.count, len(frequencies)))
        for beam, members in self.groups:
            numbers[members] = wavenumbers(beam, frequencies, self.errors.spectrum)
        return numbers

    def aperture_fields(self, x: np.ndarray, y: np.ndarray, pose: Pose) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each kind of dish, its antennas and their `far_fields` at float32 x, y (antenna, direction).

        The dishes of a kind are turned so nearly alike that their mean frame serves them all.
        """
        assert pose.apertures is not None
        return [
            (
                members,
                far_fields(x[members].mean(axis=0), y[members].mean(axis=0), pose.apertures.wavenumbers[members[0]]),
            )
            for _, members in self.groups
        ]

    def screens(self, lm: np.ndarray, pose: Pose) -> Screens:
        """The phase screens towards float32 `lm` (2, direction), from the pointing centre."""
        if pose.gradients is None:
            return Screens(np.empty((0, 0, 0, 0), np.float32), lm, pose.rates)
        phasors = aligned((self.count, len(pose.rates), 2, lm.shape[1]))
        sample_screens(pose.gradients, lm, phasors)
        return Screens(phasors, lm, pose.rates)

    @property
    def _hands(self) -> np.ndarray:
        return np.multiply.outer([1, -1], np.asarray(self.squint))

    def sample(self, x: np.ndarray, y: np.ndarray, pose: Pose, derivatives: bool = False) -> np.ndarray:
        """Voltages (antenna, channel, element, term, part, direction) at float32 x, y (antenna, direction).

        See `Beam.sample`. There is a derivative for each of `terms` but the screen's, which `screens` serves. The
        entries of antennas without a beam are undefined.
        """
        terms = 1 + len(self.terms) - self.screen_terms if derivatives else 1
        if pose.narrowing is None:
            out = self._sample(x, y, pose, terms)
        else:
            narrowed = x * pose.narrowing[:, None], y * pose.narrowing[:, None]
            out = self._sample(*narrowed, pose, terms)
            if derivatives:
                add_width_derivative(*narrowed, pose.centres, pose.narrowing, self.members, out)
        if pose.apertures:
            for members, fields in self.aperture_fields(x, y, pose):
                add_fields(fields, pose.apertures.coefficients, members, out)
        return out

    def _sample(self, x: np.ndarray, y: np.ndarray, pose: Pose, terms: int) -> np.ndarray:
        """The beams at their nominal widths, with room for that many terms."""
        has_complex_beam = any(beam.is_complex for beam, _ in self.groups)
        parts = 2 if has_complex_beam or pose.is_complex else 1
        out = aligned((self.count, len(pose.frequencies), pose.elements, terms, parts, x.shape[1]))
        if len(self.groups) > 1 and (parts == 2 or pose.elements == 4):
            out[:] = 0
        elif parts == 2 and not has_complex_beam:
            out[..., 1, :] = 0
        for beam, members in self.groups:
            beam.sample(Request(members, x, y, pose.centres, pose.frequencies, self.stretch), out)
        return out

    def typical(self) -> "ArrayBeam":
        """One nominal dish of each kind, with the errors that all apertures and both hands have in common."""
        groups = tuple((beam, np.array([k])) for k, (beam, _) in enumerate(self.groups))
        errors = self.errors and self.errors.of_both_hands()
        return ArrayBeam(groups, len(groups), self.squint, self.stretch, errors=errors)

    @property
    def fractions(self) -> np.ndarray:
        """The fraction of the antennas in each group."""
        counts = np.array([len(members) for _, members in self.groups], np.float32)
        return counts / counts.sum()

    def voltages(self, x: np.ndarray, y: np.ndarray, frequencies: np.ndarray, derivatives: bool = False) -> np.ndarray:
        """The mean over antennas of the nominal voltage beam, complex (channel, hand, term, direction)."""
        typical = self.typical()
        where = np.zeros((2, typical.count, padded(len(x))), np.float32)
        where[0, :, : len(x)] = x
        where[1, :, : len(x)] = y
        parts = typical.sample(where[0], where[1], typical.pose(frequencies), derivatives)[:, :, :2, ..., : len(x)]
        mean = np.tensordot(self.fractions, parts, 1)
        mean = mean[..., 0, :] + 1j * mean[..., 1, :] if mean.shape[-2] == 2 else mean[..., 0, :]
        return np.broadcast_to(mean, (len(mean), 2, *mean.shape[2:]))
