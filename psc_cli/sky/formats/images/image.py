"""An image of any format, described by FITS keywords, and the meaning of its axes."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.measures.units import unit_size

_CELESTIAL = re.compile(r"(RA|DEC|[A-Z]LON|[A-Z]LAT)(-.*)?")
_SPECTRAL = ("FREQ", "VRAD", "VOPT", "VELO", "FELO", "ZOPT", "WAVE", "AWAV", "WAVN")
_STOKES = dict(
    zip(
        (1, 2, 3, 4, -1, -2, -3, -4, -5, -6, -7, -8),
        ["I", "Q", "U", "V", "RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"],
        strict=True,
    )
)


@dataclass(frozen=True)
class Image:
    """Axes count from 1, as in FITS, so axis 1 is the last of `data`. What cannot be understood raises ValueError.

    listed: the frequencies or Stokes names along those axes whose values the keywords do not give.
    """

    path: Path
    header: Mapping[str, Any]
    data: np.ndarray
    listed: Mapping[int, list] = field(default_factory=dict)

    def text(self, keyword: str) -> str:
        """A keyword's value in capitals; empty if there is none."""
        return str(self.header.get(keyword) or "").strip().upper()

    @property
    def from_wsclean(self) -> bool:
        return self.text("ORIGIN").startswith("WSCLEAN")

    def sky_axes(self) -> tuple[int, int]:
        """The two celestial axes, x and y."""
        celestial = [axis for axis in range(1, self.data.ndim + 1) if _CELESTIAL.fullmatch(self.text(f"CTYPE{axis}"))]
        if len(celestial) != 2:
            raise ValueError("it has no pair of celestial axes, such as RA---SIN and DEC--SIN")
        return celestial[0], celestial[1]

    def planes(self) -> Iterator[tuple[str, float, np.ndarray]]:
        """Each plane's Stokes name, its frequency (NaN if unknown), and a view (y, x) of its pixels."""
        x, y = self.sky_axes()
        stokes = self._axis("STOKES")
        spectral = self._axis(*_SPECTRAL)
        others = [axis for axis in range(1, self.data.ndim + 1) if axis not in (x, y)]
        for axis in others:
            if axis not in (stokes, spectral) and self._length(axis) > 1:
                raise ValueError(f"axis {axis} ('{self.text(f'CTYPE{axis}')}') is neither frequency nor Stokes")
        names = self._stokes_names(stokes)
        frequencies = self._frequencies(spectral)
        cube = self.data.transpose([self.data.ndim - axis for axis in (*others, y, x)])
        for index in np.ndindex(cube.shape[:-2]):
            along = dict(zip(others, index, strict=True))
            yield names[along.get(stokes, 0)], float(frequencies[along.get(spectral, 0)]), cube[index]

    def _axis(self, *kinds: str) -> int:
        """The axis of one of those kinds, or 0. A header may describe more axes than its data have."""
        return next((axis for axis in range(1, 8) if self.text(f"CTYPE{axis}").startswith(kinds)), 0)

    def _length(self, axis: int) -> int:
        return self.data.shape[-axis] if axis <= self.data.ndim else 1

    def _linear(self, axis: int) -> np.ndarray:
        get = self.header.get
        step = get(f"CD{axis}_{axis}") or float(get(f"CDELT{axis}", 1)) * float(get(f"PC{axis}_{axis}", 1))
        pixels = np.arange(1, self._length(axis) + 1)
        return float(get(f"CRVAL{axis}", 0)) + float(step) * (pixels - float(get(f"CRPIX{axis}", 0)))

    def _stokes_names(self, axis: int) -> list[str]:
        if not axis:
            return [self.text("STOKES") or "I"]
        return self.listed.get(axis) or [_STOKES.get(round(code), f"{code:g}") for code in self._linear(axis)]

    def _frequencies(self, axis: int) -> np.ndarray:
        if not axis:
            return np.array([float(self.header.get("FREQ", np.nan))])
        if axis in self.listed:
            return np.array(self.listed[axis])
        kind = self.text(f"CTYPE{axis}")
        unit = unit_size(self.text(f"CUNIT{axis}") or "Hz", "frequency")
        if kind.startswith("FREQ") and not re.search("-(LOG|TAB|.2.)$", kind) and unit:
            return self._linear(axis) * unit
        from astropy.wcs import WCS

        try:
            with warnings.catch_warnings(action="ignore"):
                line = WCS(self.header).sub([axis])
                if not kind.startswith("FREQ"):
                    line.wcs.sptr("FREQ-???")
                return line.wcs_pix2world(np.arange(self._length(axis)), 0)[0]
        except ValueError:
            return np.full(self._length(axis), np.nan)
