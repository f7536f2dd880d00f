"""Small errors in the field across the apertures, as a sum of Zernike polynomials.

They add sum_k c_k b_k(x - centre) to a voltage beam, where b_k is the far field of polynomial k without its factor
i^n. So b_k is real. The real part of c_k is an error of amplitude if n is even, and one of phase if n is odd.

The dependence on the centre is taken to first order: b_k(x - centre) = b_k(x) - centre . grad b_k(x). That gradient is
a sum of the far fields of the next orders, so all the dishes share one set of far fields.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from psc_cli.beams.array_kernel import expand_about_centres, sample_far_fields
from psc_cli.beams.far_fields import TABLE_STEPS, aperture_size, disc_nodes, far_field_cubics, zernike
from psc_cli.beams.protocol import Beam
from psc_cli.kernels.simd import aligned
from psc_cli.measures.series import Legendre

_ORDER = 4  # J_(n+1)(u) is small for u < n, and the main lobe ends at about u = 4


def _modes(order: int) -> list[tuple[int, int, int]]:
    """Each polynomial's n and m, and whether it has the sine of the angle."""
    return [(n, m, side) for n in range(order + 1) for m in range(n % 2, n + 1, 2) for side in range(2 if m else 1)]


MODES = _modes(_ORDER)
_FIELDS = _modes(_ORDER + 1)  # they begin with MODES
_NORMS = np.sqrt([(n + 1) * (2 if m else 1) for n, m, _ in _FIELDS]).astype(np.float32)


@cache
def _gradients() -> np.ndarray:
    """D (axis, mode, field), such that d b_mode / du along that axis is the sum of D b_field."""
    radius, angle, area = disc_nodes()
    values = np.array([zernike(*mode) for mode in _FIELDS])
    orders = np.array([n for n, _, _ in _FIELDS])
    signs = np.sign(orders[: len(MODES), None] - orders)
    axes = radius * np.cos(angle), radius * np.sin(angle)
    return np.array([signs * ((values[: len(MODES)] * along * area) @ values.T) for along in axes])


def wavenumbers(beam: Beam, frequencies: np.ndarray, spectrum: Legendre) -> np.ndarray:
    """u for each radian from the axis (channel,)."""
    return 2 * np.pi * aperture_size(beam, (spectrum.low + spectrum.high) / 2) / beam.fwhm(frequencies)


def far_fields(x: np.ndarray, y: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
    """Float32 b (channel, field, direction) at float32 x, y (direction,) in radians. The first fields are the MODES."""
    out = aligned((len(wavenumbers), len(_FIELDS), len(x)))
    sample_far_fields(far_field_cubics(_ORDER + 1), (TABLE_STEPS * wavenumbers).astype(np.float32), x, y, _NORMS, out)
    return out


class AperturePose(NamedTuple):
    """The errors of every dish at one time.

    coefficients: of the `far_fields`, as `add_fields` takes them. The terms are the value and its two derivatives.
    wavenumbers: (antenna, channel). centres: (antenna, channel, hand, axis), in units of u.
    """

    coefficients: np.ndarray
    wavenumbers: np.ndarray
    centres: np.ndarray

    def channels(self, which: slice) -> "AperturePose":
        return AperturePose(*(np.ascontiguousarray(values[:, which]) for values in self))

    def to_fields(self, amounts: np.ndarray) -> np.ndarray:
        """From c (antenna or 1, channel, hand, mode) to the value's coefficients (antenna, channel, hand, field)."""
        fields = np.zeros((*self.centres.shape[:3], len(_FIELDS)), np.complex64)
        fields[..., : len(MODES)] = amounts
        for axis, gradient in enumerate(_gradients()):
            fields -= self.centres[..., axis, None] * _times(amounts, gradient)
        return fields

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `to_fields`."""
        modes = values[..., : len(MODES)].copy()
        for axis, gradient in enumerate(_gradients()):
            modes -= self.centres[..., axis, None] * _times(values, gradient.T)
        return modes


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Complex64 `values` (..., n) times a `matrix` (n, k), as one product."""
    return (values.reshape(-1, len(matrix)) @ matrix.astype(np.complex64)).reshape(*values.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class ApertureErrors:
    """The c of each antenna and hand is the array's plus the dish's own, each a series in the `spectrum`'s terms.

    array: complex (hand, term, mode). dishes: complex (antenna, term, mode), which may have fewer terms.
    antennas: the names of those dishes.
    keeps_apparent: intrinsic fluxes make up for the change of the mean beam, so that the sky appears as without it.
    """

    spectrum: Legendre
    array: np.ndarray
    dishes: np.ndarray
    antennas: tuple[str, ...] = ()
    keeps_apparent: bool = False

    def of_the_array(self) -> Self:
        """Without the dishes' own."""
        return replace(self, dishes=np.zeros((1, 1, len(MODES)), complex), antennas=())

    def of_both_hands(self) -> Self:
        """The same, and without the difference between the hands."""
        return replace(self.of_the_array(), array=np.broadcast_to(self.array.mean(axis=0), self.array.shape))

    def posed(self, frequencies: np.ndarray, centres: np.ndarray, wavenumbers: np.ndarray) -> AperturePose:
        """For beams with `centres` (antenna, channel, hand, axis) in radians, and `wavenumbers` (antenna, channel)."""
        series = self.spectrum(frequencies)
        array, dishes = self._with_slopes
        shared = np.tensordot(series.astype(np.float32), array, 1)
        own_series = np.ascontiguousarray(series[:, : dishes.shape[1]], np.float32)
        scales = wavenumbers.astype(np.float32)
        coefficients = np.empty((*centres.shape[:2], 3, len(_FIELDS), 4), np.float32)
        by_slope = coefficients.reshape(*coefficients.shape[:3], -1)
        expand_about_centres(shared, dishes, own_series, centres, scales, by_slope)
        return AperturePose(coefficients, wavenumbers, centres * scales[..., None, None])

    @cached_property
    def _with_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The array's and the dishes' coefficients of the fields, as `expand_about_centres` takes them."""
        by_slope = np.concatenate([np.eye(len(MODES), len(_FIELDS))[None], -_gradients()])
        array = np.einsum("htm,smf->tsfh", self.array, by_slope)
        dishes = np.einsum("atm,smf,h->atsfh", self.dishes, by_slope, np.ones(2))
        return _in_parts(array), _in_parts(dishes)


def _in_parts(values: np.ndarray) -> np.ndarray:
    """From complex (..., field, hand) to float32 (..., field x hand x real or imaginary)."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(*values.shape[:-2], -1)
