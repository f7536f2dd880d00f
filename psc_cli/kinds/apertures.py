"""`--refine apertures`: Zernike terms of the field across each dish's aperture, and of that of the whole array.

`beams.aperture_errors` has the equation. A coefficient is the rms of its error over the aperture, as a fraction of the
field or in radians. The piston is a gain and the slope of the phase is an offset, so those are left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psc_cli.beams.aperture_errors import MODES, ApertureErrors
from psc_cli.engines import responses
from psc_cli.kinds.base import Kind
from psc_cli.measures.series import Legendre
from psc_cli.report.page import Plate
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.summary import hand_names
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters, Terms
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.response_parameters import EachDish, WholeArray, on_both_hands

if TYPE_CHECKING:
    from psc_cli.report.subject import Subject
    from psc_cli.simulation.truth import Simulation

_WIDEST = 0.2  # beyond which the errors are no longer small
_FIRST = 0.02  # about how well holography knows a dish
_RIPPLE = 0.002  # the most for a round term. They trade against the size of all other errors, and would wander
_DISH_TERMS = 2  # spectral terms: a wrong surface gives a phase that grows with frequency
_HAND_TERMS = 3
_FINE_TERMS = 8  # as many as a refitted spectrum has, for the beam's width and centre: standing waves ripple those
_ORDERS, _AZIMUTHS, _ = np.array(MODES).T
_WIDTH = MODES.index((2, 0, 0))  # a taper of the amplitude, which changes the beam's width
_NAMES = {(1, 1): "slope", (2, 0): "defocus", (2, 2): "astigmatism", (3, 1): "coma", (3, 3): "trefoil"}
_NAMES |= {(4, 0): "spherical", (4, 2): "astigmatism2", (4, 4): "quadrafoil"}


def _mode_name(mode: int) -> str:
    n, m, side = MODES[mode]
    return _NAMES[n, m] + (("_cos", "_sin")[side] if m else "")


def _aperture_field(coefficients: np.ndarray) -> np.ndarray:
    """For c (..., mode), that of the polynomial in the aperture: its real part is amplitude, its imaginary part phase.

    The aperture's x runs with cross-elevation, and its far field is the mean of field exp(i u . position).
    """
    return coefficients * (-1j) ** _ORDERS


def _blank(setting: Setting) -> ApertureErrors:
    forward = setting.components.forward
    spectrum = Legendre(min(_FINE_TERMS, setting.channels), *setting.band)
    names = tuple(forward.ms.metadata.antennas.names)
    array = np.zeros((2, spectrum.terms, len(MODES)), complex)
    dishes = np.zeros((len(names), min(_DISH_TERMS, spectrum.terms), len(MODES)), complex)
    return ApertureErrors(spectrum, array, dishes, names, keeps_apparent=bool(setting.refined & {"sky", "flux"}))


def _with_errors(point: Point, errors: ApertureErrors) -> Point:
    band = errors.spectrum.low, errors.spectrum.high
    return replace(point, refinement=replace(point.refinement, apertures=errors, whole_band=band))


def _terms(family: str, blank: ApertureErrors, places: tuple, frequencies: np.ndarray, sign: int) -> Terms:
    """For parameters at those `places`: each one's spectral term, mode, and whether it is imaginary."""
    spectral, modes, parts = places
    factors = blank.spectrum(frequencies)[:, spectral] * 1j**parts
    return Terms(family, modes, on_both_hands(factors, sign), np.ones(1))


def _earlier(solutions: Solutions, blank: ApertureErrors) -> ApertureErrors:
    """Their errors, if those have the same terms."""
    errors = solutions.refinement and solutions.refinement.apertures
    return errors if errors and errors.dishes.shape == blank.dishes.shape else blank


class DishApertures(EachDish):
    """Each dish's own. The data size the priors of amplitude and phase, for each radial order and spectral term."""

    name = "apertures"
    meaning = "the differences between the dishes' apertures"
    field_count = len(MODES)
    longest_step = _WIDEST / 2

    def __init__(self, setting: Setting) -> None:
        self._blank = _blank(setting)
        self.rows = setting.layout.antennas
        spectral, modes, parts = np.indices((*self._blank.dishes.shape[1:], 2)).reshape(3, -1)
        is_known = _ORDERS[modes] == 1
        if "dishes" in setting.refined:
            is_known |= modes == _WIDTH
        kept = (_ORDERS[modes] > 0) & ~(is_known & (spectral == 0) & (parts == 0))
        self._places: tuple[Any, ...] = spectral[kept], modes[kept], parts[kept]
        self._is_phase = (_ORDERS[modes] + parts)[kept] % 2 == 1
        self.size = self.rows * len(self._is_phase)
        labels = np.column_stack([spectral[kept], _ORDERS[modes[kept]], self._is_phase])
        self.prior = Prior.grouped(labels, _WIDEST, _FIRST, self.rows)
        self.is_inner = setting.is_inner

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        parts = np.zeros((*self._blank.dishes.shape, 2))
        parts[:, *self._places] = values.reshape(self.rows, -1)
        return _with_errors(point, replace(point.refinement.apertures or self._blank, dishes=parts @ [1, 1j]))

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        return _terms(responses.MODES, self._blank, self._places, frequencies, 1)

    def start(self, earlier: Solutions) -> np.ndarray:
        dishes = _earlier(earlier, self._blank).dishes
        return np.stack([dishes.real, dishes.imag], axis=-1)[:, *self._places].ravel()

    def learned(self) -> list[Learned]:
        variances = np.where(self._places[0] == 0, self.prior.detected_variances[: len(self._is_phase)], 0)
        return [
            Learned(self.name, "each dish's amplitude", 100 * np.sqrt(variances[~self._is_phase].sum()), "%"),
            Learned(self.name, "each dish's phase", np.degrees(np.sqrt(variances[self._is_phase].sum())), "deg"),
        ]


class _ArrayTerms(WholeArray):
    """The `chosen` (spectral term, mode, real or imaginary) of the array's. The second hand's have that `sign`."""

    field_count = len(MODES)
    longest_step = _WIDEST / 2
    family: str
    sign: int

    def __init__(self, blank: ApertureErrors, chosen: np.ndarray, labels: np.ndarray) -> None:
        self._blank = blank
        self._places: tuple[Any, ...] = np.nonzero(chosen)
        self.size = int(chosen.sum())
        self.prior = Prior.grouped(labels[chosen], _WIDEST, _FIRST)

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        earlier = point.refinement.apertures or self._blank
        parts = np.zeros((*earlier.array.shape, 2))
        parts[:, *self._places] = np.outer([1, self.sign], values)
        return _with_errors(point, replace(earlier, array=earlier.array + parts @ [1, 1j]))

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        return _terms(self.family, self._blank, self._places, frequencies, self.sign)

    def start(self, earlier: Solutions) -> np.ndarray:
        array = _earlier(earlier, self._blank).array
        first, second = np.stack([array.real, array.imag], axis=-1)[:, *self._places]
        return (first + self.sign * second) / 2

    def _size(self) -> float:
        """The rms over the aperture, in percent, in the middle of the band."""
        return 100 * float(np.sqrt(self.prior.detected_variances[self._places[0] == 0].sum()))


class ArrayAperture(_ArrayTerms):
    """What all dishes and both hands share. The sky keeps its apparent fluxes, so only the beam's turning shows it.

    Round terms do not turn. Of those only the first is fitted, for the change of the width with frequency: its mean is
    left to `--refine dishes`. The beam's centre is fitted likewise, and its mean is left to the offsets. Imaginary
    terms act only at second order in the main lobe. Further out `--refine sources` has them.
    """

    name = "array aperture"
    meaning = "the error in the shape of the array's beam"
    family = responses.KEPT_MODES
    sign = 1

    def __init__(self, setting: Setting) -> None:
        blank = _blank(setting)
        spectral, modes, parts = np.indices((*blank.array.shape[1:], 2))
        is_round = _AZIMUTHS[modes] == 0
        is_centre = _ORDERS[modes] == 1
        is_shape = (spectral < _DISH_TERMS) & ~is_round & ~is_centre
        is_chromatic = (spectral > 0) & (is_centre | (modes == _WIDTH))
        chosen = (parts == 0) & (is_shape | is_chromatic)
        super().__init__(blank, chosen, np.stack([spectral > 0, is_round, is_centre], axis=-1))
        self.prior.cap(is_round[chosen], _RIPPLE)

    def learned(self) -> list[Learned]:
        return [Learned(DishApertures.name, "the whole array's", self._size(), "%")]


class HandAperture(_ArrayTerms):
    """Half the difference between the hands' squints, widths and ellipticities, in every dish."""

    name = "hand aperture"
    meaning = "the error in the beam's squint"
    family = responses.MODES
    sign = -1

    def __init__(self, setting: Setting) -> None:
        blank = _blank(setting)
        spectral, modes, parts = np.indices((*blank.array.shape[1:], 2))
        is_squint = _ORDERS[modes] == 1
        is_shape = (spectral < _HAND_TERMS) & (_ORDERS[modes] == 2)
        chosen = (is_squint | is_shape) & (parts == 0)
        if setting.solve.per_pol:
            chosen[0, _ORDERS == 1] = False
        super().__init__(blank, chosen, np.stack([spectral > 0, spectral >= _HAND_TERMS, _ORDERS[modes]], axis=-1))
        self.prior.cap(is_shape[chosen], _FIRST)  # or they would take a source's polarisation from the data

    def learned(self) -> list[Learned]:
        return [Learned(DishApertures.name, "between the hands", self._size(), "%")]


class Apertures(Kind):
    """The `Refinement.apertures`."""

    name = "apertures"
    noun = "errors of the apertures"

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "each dish's amplitude": "the errors of amplitude across each dish's aperture",
            "each dish's phase": "the errors of phase across each dish's aperture",
            "the whole array's": "the error of the aperture that all dishes share",
            "between the hands": "the error of the squint, and of other differences between the polarisations' beams",
        }
        return meanings.get(part)

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        parameters: list[SharedParameters] = [DishApertures(setting), ArrayAperture(setting)]
        if setting.sees_hands_apart:
            parameters.append(HandAperture(setting))
        return parameters

    def record(self, solutions: Solutions) -> dict[str, Any] | None:
        errors = solutions.refinement and solutions.refinement.apertures
        if not errors:
            return None
        return {
            "FREQ_RANGE": np.array([errors.spectrum.low, errors.spectrum.high]),
            "ARRAY": np.ascontiguousarray(errors.array),
            "DISHES": np.ascontiguousarray(errors.dishes),
            "ANTENNA_NAMES": list(errors.antennas),
            "KEEPS_APPARENT": errors.keeps_apparent,
        }

    def with_record(self, solutions: Solutions, record: dict[str, Any]) -> Solutions:
        assert solutions.refinement is not None
        spectrum = Legendre(record["ARRAY"].shape[1], *record["FREQ_RANGE"].tolist())
        names = tuple(record["ANTENNA_NAMES"])
        errors = ApertureErrors(spectrum, record["ARRAY"], record["DISHES"], names, record["KEEPS_APPARENT"])
        return replace(solutions, refinement=replace(solutions.refinement, apertures=errors))

    def export_rows(self, solutions: Solutions) -> Iterator[dict[str, Any]] | None:
        errors = solutions.refinement and solutions.refinement.apertures
        return _rows(errors, solutions.feeds) if errors else None

    def inspect_phrases(self, solutions: Solutions) -> Iterator[str]:
        if solutions.refinement and solutions.refinement.apertures:
            yield "apertures"

    def plates(self, subject: Subject) -> Iterator[Plate]:
        from psc_cli.plots.antenna_maps import antenna_maps

        errors = subject.solutions.refinement and subject.solutions.refinement.apertures
        if errors:
            present = np.flatnonzero(errors.dishes.any(axis=(1, 2)))
            fields = _aperture_field(np.vstack([errors.array[:, 0].mean(axis=0), errors.dishes[present, 0]]))[:, 1:]
            maps = {"amplitude (% rms)": 100 * fields.real, "phase (deg rms)": np.degrees(fields.imag)}
            names = ["all", *(errors.antennas[k] for k in present)]
            figure = antenna_maps(maps, names, "Zernike term", [_mode_name(mode) for mode in range(1, len(MODES))])
            text = (
                "Errors of the field across the apertures, averaged over the band. The top row is what all dishes "
                "share. A few sources cannot tell all these terms apart, so this is no substitute for holography."
            )
            yield Plate("apertures", "Apertures", text, figure)

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        """Every term from the second order on, the same in both hands and at all frequencies."""
        size = np.where(_ORDERS > 1, simulation.errors.aperture_errors, 0)
        draws = simulation.dish_rng.normal(size=(1 + len(truth.antennas), 1, 2, len(MODES))) * size
        array = np.stack([[1, 1j] @ draws[0]] * 2)
        errors = ApertureErrors(Legendre(1, *simulation.ms.edges), array, [1, 1j] @ draws[1:], truth.antennas)
        refinement = truth.refinement or Refinement(1.0, [])
        return replace(truth, refinement=replace(refinement, apertures=errors, whole_band=simulation.ms.edges))


APERTURES = Apertures()


def _rows(errors: ApertureErrors, feeds: str) -> Iterator[dict[str, Any]]:
    """One row for each coefficient that was solved for: first the array's, for each hand, and then each dish's."""
    owners = [
        ("all", hand, coefficients) for hand, coefficients in zip(hand_names(feeds, 2), errors.array, strict=False)
    ]
    owners += [
        (antenna, "both", coefficients) for antenna, coefficients in zip(errors.antennas, errors.dishes, strict=True)
    ]
    for antenna, hand, coefficients in owners:
        fields = _aperture_field(coefficients)
        for term, mode in np.argwhere(coefficients).tolist():
            yield {
                "antenna": antenna,
                "hand": hand,
                "zernike": _mode_name(mode),
                "legendre_order": term,
                "amplitude": float(fields[term, mode].real),
                "phase_rad": float(fields[term, mode].imag),
                "freq_low_hz": errors.spectrum.low,
                "freq_high_hz": errors.spectrum.high,
            }
