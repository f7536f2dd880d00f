"""Beams as eight FITS cubes: the real and imaginary parts of each Jones element, as MeqTrees and eidos write them."""

import re
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.interpolate import RectBivariateSpline

from psc_cli.beams.formats.axes import orient
from psc_cli.beams.models.planes import Pattern
from psc_cli.beams.models.sampled import Source
from psc_cli.errors import PscError, UsageError
from psc_cli.measures.units import unit_size

_FIELD = re.compile(r"\$\((corr|xy|reim|realimag)\)", re.IGNORECASE)
_USUAL_AXES = ("L", "M"), ("-X", "Y"), ("px", "py")  # of MeqTrees, DDFacet and eidos
_CLOSEST = 1.0025  # the least ratio between the frequencies of planes; it bounds the tables' memory
_ELEMENTS = (0, 0), (1, 1), (0, 1), (1, 0)


def _fill(pattern: str, correlation: str, part: int) -> Path:
    def word(match: re.Match) -> str:
        name = match[1]
        text = {"reim": ("re", "im")[part], "realimag": ("real", "imag")[part]}.get(name.lower(), correlation)
        return text.upper() if name.isupper() else text.title() if name[0].isupper() else text

    return Path(_FIELD.sub(word, pattern))


def cube_paths(pattern: str, feeds: str, leakage: bool) -> tuple[str, tuple[Path, ...]]:
    """The feeds of the files that exist (`feeds`, if both kinds do), and the files of 00, 11 and perhaps 01, 10."""
    if len({_fill(pattern, correlation, part) for correlation in ("xx", "yy") for part in (0, 1)}) < 4:
        raise UsageError(
            f"the pattern {pattern} needs $(corr) and $(reim): write it in single quotes, so that the shell leaves "
            "them alone, as in 'fits:beam_$(corr)_$(reim).fits'"
        )
    kinds = ("rl", "xy") if feeds == "RL" else ("xy", "rl")
    feed_names = next((kind for kind in kinds if _fill(pattern, kind[0] * 2, 0).exists()), kinds[0])
    elements = _ELEMENTS[: 4 if leakage else 2]
    paths = tuple(_fill(pattern, feed_names[a] + feed_names[b], part) for a, b in elements for part in (0, 1))
    for number, path in enumerate(paths):
        if not path.is_file():
            fix = "check the pattern" if number < 4 else "add ,noleakage to the beam to do without it"
            raise PscError(f"the beam cube {path} does not exist: {fix}")
    return feed_names.upper(), paths


def _world(header: fits.Header, number: int, kind: str, default: str) -> np.ndarray:
    """The coordinates along FITS axis `number`, from MeqTrees' list (GFREQ1, ...) if there is one."""
    pixels = np.arange(1, header[f"NAXIS{number}"] + 1)
    values = np.array([header.get(f"G{header[f'CTYPE{number}']}{pixel}", np.nan) for pixel in pixels], float)
    if np.isnan(values).any():
        step = header[f"CDELT{number}"] if len(pixels) > 1 else header.get(f"CDELT{number}", 0)
        values = header.get(f"CRVAL{number}", 0) + (pixels - header.get(f"CRPIX{number}", 1)) * step
    stated = str(header.get(f"CUNIT{number}", "")).strip() or default
    if (size := unit_size(stated, kind)) is None:
        raise ValueError(f"'{stated}' is no unit of {kind}")
    return values * size


def _read(path: Path, l: str | None, m: str | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """A cube (frequency, y, x), mapped rather than read if possible, and its three ascending axes in Hz and radians."""
    try:
        with warnings.catch_warnings(action="ignore"):
            data, header = fits.getdata(path, header=True)
    except (OSError, TypeError, ValueError, IndexError):
        raise PscError(f"{path} is not a complete FITS image: restore it, or check the pattern") from None
    names = [str(header.get(f"CTYPE{number + 1}", "?")).strip() for number in range(data.ndim)]
    spectral = [number for number, name in enumerate(names) if name.upper().startswith("FREQ")]
    if data.ndim < 3 or not spectral:
        raise PscError(f"{path} needs two direction axes and a FREQ axis: add the missing axis, even of one plane")
    lower = [name.lower() for name in names]
    usual = next((pair for pair in _USUAL_AXES if pair[1].lower() in lower), _USUAL_AXES[0])
    across, along = orient(l or usual[0], m or usual[1], names, str(path))
    try:
        axes = [_world(header, spectral[0] + 1, "frequency", "Hz")]
        axes += [axis.sign * _world(header, axis.number + 1, "angle", "deg") for axis in (along, across)]
    except (KeyError, ValueError, TypeError) as error:
        raise PscError(f"cannot read the axes of {path} ({error}): correct its header") from None
    data = np.moveaxis(data.T, [spectral[0], along.number, across.number], [0, 1, 2])
    if data.size > np.prod(data.shape[:3]):
        raise PscError(f"{path} has more than one plane on a fourth axis: give each Jones element its own files")
    order = tuple(slice(None, None, 1 if axis[0] <= axis[-1] else -1) for axis in axes)
    axes = [axis[way] for axis, way in zip(axes, order, strict=True)]
    if not (axes[0][0] > 0 and all((np.diff(axis) > 0).all() for axis in axes)):
        raise PscError(f"{path} needs positive frequencies, and axes that run one way: correct its header")
    if not all(len(axis) > 5 and axis[0] < 0 < axis[-1] for axis in axes[1:]):
        raise PscError(f"{path} must span the beam's centre, at 0, with 6 pixels or more: check CRVAL and CRPIX")
    return data[order + (0,) * (data.ndim - 3)], axes


@dataclass(frozen=True, eq=False)
class _Cubes:
    parts: list[np.ndarray]
    planes: list[int]
    frequencies: np.ndarray
    y: np.ndarray
    x: np.ndarray

    def image(self, part: int, index: int) -> np.ndarray:
        return np.nan_to_num(self.parts[part][self.planes[index]].astype(float), posinf=0, neginf=0)

    def pattern(self, index: int) -> Pattern:
        y = self.y * self.frequencies[index]
        x = self.x * self.frequencies[index]
        splines = [RectBivariateSpline(y, x, self.image(part, index), kx=5, ky=5) for part in range(len(self.parts))]
        return partial(_interpolate, splines)

    def width(self, index: int) -> float:
        """Roughly the FWHM in radians times Hz, from the area above half power; NaN for a blank plane."""
        power = self.image(0, index) ** 2 + self.image(1, index) ** 2
        area = np.where(power > power.max() / 2, np.outer(np.gradient(self.y), np.gradient(self.x)), 0).sum()
        return 2 * np.sqrt(area / np.pi) * self.frequencies[index] or np.nan


def _interpolate(splines: list[RectBivariateSpline], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    jones = np.zeros((2, 2, len(y), len(x)), complex)
    for element, real, imaginary in zip(_ELEMENTS, splines[::2], splines[1::2], strict=False):
        jones[element] = real(y, x) + 1j * imaginary(y, x)
    return jones


def read_cubes(name: str, feeds: str, paths: tuple[Path, ...], l: str | None, m: str | None) -> Source:
    """The beam in the files that `cube_paths` found."""
    parts, grids = zip(*(_read(path, l, m) for path in paths), strict=True)
    for path, axes in zip(paths, grids, strict=True):
        if not all(a.shape == b.shape and np.allclose(a, b, atol=1e-12) for a, b in zip(axes, grids[0], strict=True)):
            raise PscError(f"{path} and {paths[0]} have different axes: use cubes that were made together")
    frequencies, y, x = grids[0]
    planes = [0]
    for plane in range(1, len(frequencies)):
        if frequencies[plane] >= frequencies[planes[-1]] * _CLOSEST or plane == len(frequencies) - 1:
            planes.append(plane)
    cubes = _Cubes(list(parts), planes, frequencies[planes], y, x)
    widths = np.array([cubes.width(index) for index in range(0, len(planes), 1 + len(planes) // 16)])
    if np.isnan(widths).all():
        raise PscError(f"{paths[0]} is blank: restore it, or check the pattern")
    span = (frequencies[0], frequencies[-1])
    bounds = np.array([x[[0, -1]], y[[0, -1]]])
    return Source(name, feeds, cubes.frequencies, span, cubes.pattern, float(np.nanmedian(widths)), bounds)
