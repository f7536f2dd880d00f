"""What the columns of a catalogue mean, whatever the file's format: PyBDSF's, Aegean's, AIPS's and the archives'."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.measures.units import UNITS, spellings, unit_size
from psc_cli.sky.formats.lists.rows import Block, ListRows

# For each quantity, its names as `_key` spells them, best first. After a colon is the unit, if the file states none.
_NAMES = {
    "name": "name sourcename nvss first componentname gausid sourceid id",
    "ra": "raj2000:deg ra2000:deg raicrs:deg ra:deg radeg:deg rightascension:deg",
    "dec": "dej2000:deg decj2000:deg dec2000:deg deicrs:deg dec:deg de:deg dedeg:deg decdeg:deg declination:deg",
    "i": "totalflux intflux20cm:mjy s14:mjy fint:mjy intflux fluxint integratedflux flux20cm:mjy flux fluxdensity "
    "stokesi:jy i:jy",
    "peak": "peakint:jy peakflux fluxpeak fpeak:mjy",
    "q": "totalq stokesq:jy q:jy qcenter:jy",
    "u": "totalu stokesu:jy u:jy ucenter:jy",
    "v": "totalv stokesv:jy v:jy",
    "linear": "polflux:mjy",
    "angle": "polpa:deg polangle:deg",
    "rm": "rm:rad/m2 rotationmeasure:rad/m2",
    "index": "specindx spectralindex specindex spindex spi alpha",
    "reference": "referencefrequency:hz reffreq:hz freq0:hz frequency freq",
    "major": "dcmaj majaxisdeconv majaxis:arcsec majoraxis:arcsec major maj",
    "minor": "dcmin minaxisdeconv minaxis:arcsec minoraxis:arcsec minor min",
    "pa": "dcpa:deg posangdeconv:deg pa:deg positionangle:deg posang:deg posangle:deg orientation:deg",
    "major limit": "lmajaxis limitmajoraxis majoraxislimit",
    "minor limit": "lminaxis limitminoraxis minoraxislimit",
    "fitted major": "majorax:deg",
    "fitted minor": "minorax:deg",
}
# Aegean states no units, and gives each source the beam that its fitted size includes.
_AEGEAN = {"i": "intflux:jy", "fitted major": "a:arcsec", "fitted minor": "b:arcsec"}
_AEGEAN |= {"beam major": "psfa:arcsec", "beam minor": "psfb:arcsec", "beam pa": "psfpa:deg"}
_AEGEAN_KEYS = {"island", "intflux", "a", "b"}
# The kind of unit that each quantity has.
_KINDS = dict.fromkeys(("i", "peak", "q", "u", "v", "linear"), "flux density")
_KINDS |= dict.fromkeys(("ra", "dec", "angle", "major", "minor", "pa", "fitted major", "fitted minor"), "angle")
_KINDS |= dict.fromkeys(("beam major", "beam minor", "beam pa"), "angle")
_KINDS |= {"reference": "frequency", "rm": "rotation measure"}
_SUFFIXES = "|".join(name for kind in ("flux density", "frequency", "angle") for name in spellings(kind))
_DEGREE = UNITS["angle"]["deg"]
_AT_1400_MHZ = {"s14", "flux20cm", "intflux20cm"}
_IN_NAME = re.compile(rf"(.+?)\s*(?:[\[(]([^\d\])][^\])]*)[\])]|[_ ]({_SUFFIXES}))", re.I)
_SEXAGESIMAL = re.compile(r"""["']?[hd]:?m:?s["']?""")


@dataclass(frozen=True)
class Heading:
    """A table's columns with their units (empty if unknown), and what else its file says.

    frame: the frame's name if it is not J2000 or ICRS.
    beam: the FWHM and angle, in radians, of the beam that fitted sizes include.
    """

    units: Mapping[str, str]
    frequency: float = 0.0
    frame: str = ""
    beam: tuple[float, float, float] | None = None


def has_positions(names: Iterable[str]) -> bool:
    """Whether these are the columns of a catalogue."""
    return {"ra", "dec"} <= _find(names).keys()


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _find(names: Iterable[str]) -> dict[str, tuple[str, str, str]]:
    """For each quantity that is there: its column, the unit in that column's name, and its usual unit."""
    keys: dict[str, tuple[str, str]] = {}
    for name in names:
        match = _IN_NAME.fullmatch(name.strip())
        keys.setdefault(_key(match[1] if match else name), (name, (match[2] or match[3]) if match else ""))
    matches = {}
    for quantity, accepted in (_NAMES | _AEGEAN if keys.keys() >= _AEGEAN_KEYS else _NAMES).items():
        for key, _, usual in (spelling.partition(":") for spelling in accepted.split()):
            if key in keys and quantity not in matches:
                matches[quantity] = *keys[key], usual
    return matches


class CatalogueColumns:
    """The column that holds each quantity, and its size in SI units. What the model loses is said once, here."""

    def __init__(self, path: Path, heading: Heading) -> None:
        known = _find(heading.units)
        keys = set(map(_key, heading.units))
        pybdsf = "totalflux" in keys and bool({"islid", "gausid"} & keys)
        self.path = path
        self.heading = heading
        self.frequency = heading.frequency or (1.4e9 if keys & _AT_1400_MHZ else 0.0)
        if heading.frame and not re.search("2000|icrs", known["ra"][0], re.IGNORECASE):
            raise PscError(f"{path} gives positions in {heading.frame}: convert them to J2000")
        if "i" not in known and "peak" not in known:
            raise PscError(f"{path} has no column of fluxes that psc knows: name it flux_jy or flux_mjy")
        self._drop_sizes(known, fitted=pybdsf and "dcmaj" not in keys)
        if "i" in known:
            known.pop("peak", None)
        elif "fitted major" not in known:
            log.warning("%s has only peak fluxes, which are too low for resolved sources", path)
        if "index" not in known:
            log.warning("%s has no spectral indices: each source has the same flux at every frequency", path)
        self.names = {quantity: column for quantity, (column, _, _) in known.items()}
        self.scales = {}
        for quantity in [quantity for quantity in _KINDS if quantity in known]:
            column, named, usual = known[quantity]
            usual = usual or ("jy" if _KINDS[quantity] == "flux density" else "deg") * pybdsf
            self.scales[quantity] = self._scale(column, heading.units[column] or named or usual, _KINDS[quantity])

    def _drop_sizes(self, known: dict[str, tuple[str, str, str]], fitted: bool) -> None:
        """Sizes that include an unknown beam are of no use."""
        has_beam = self.heading.beam or known.keys() >= {"beam major", "beam minor"}
        fitted |= "fitted major" in known and not has_beam
        fitted |= not {"major", "fitted major"} & known.keys() and {"a", "b"} <= set(map(_key, self.heading.units))
        if fitted:
            log.warning("%s has fitted sizes but no deconvolved ones: its sources are taken as points", self.path)
        for quantity in ("major", "minor", "fitted major", "fitted minor") if fitted else ():
            known.pop(quantity, None)
        if "major" in known and "minor" not in known:
            raise PscError(f"{self.path} has a column {known['major'][0]} but no minor axes: add them as `minor`")

    def _scale(self, column: str, unit: str, kind: str) -> float:
        size = _DEGREE if _SEXAGESIMAL.fullmatch(unit) else unit_size(unit, kind)
        if size is None:
            cause = f"is in '{unit}', which psc does not know" if unit else "has no unit"
            example = next(iter(UNITS[kind]))
            raise PscError(f"{self.path}: the column {column} {cause}; state its unit, as in `{column} [{example}]`")
        return size

    def _value(self, rows: ListRows, quantity: str, default: float | None = 0) -> np.ndarray:
        if (column := self.names.get(quantity)) is None:
            return np.zeros(len(rows))
        cells = rows.columns[column]
        if default is not None:  # catalogues mark with NaN what they have not measured
            numeric = isinstance(cells, np.ndarray)
            blank = ("nan", "--", "null", "na")
            rows.columns[column] = (
                np.ma.masked_invalid(cells) if numeric else ["" if cell.lower() in blank else cell for cell in cells]
            )
        return rows.number(column, default) * self.scales.get(quantity, 1)

    def _position(self, rows: ListRows, quantity: str) -> np.ndarray:
        column = self.names[quantity]
        cells = rows.columns[column]
        if isinstance(cells, np.ndarray) or self.scales[quantity] != _DEGREE:
            return self._value(rows, quantity, None)
        return rows.right_ascension(column) if quantity == "ra" else rows.declination(column)

    def block(self, rows: ListRows) -> Block:
        position = self._position(rows, "ra"), self._position(rows, "dec")
        flux = self._value(rows, "i" if "i" in self.names else "peak", None)
        stokes = [flux, *(self._value(rows, name) for name in "quv")]
        if "linear" in self.names and "angle" in self.names and "q" not in self.names:
            linear = np.maximum(self._value(rows, "linear"), 0) * np.exp(2j * self._value(rows, "angle"))
            stokes[1:3] = linear.real, linear.imag
        shape = [self._value(rows, name) for name in ("major", "minor", "pa")]
        for axis, name in enumerate(("major limit", "minor limit")):
            if name in self.names:
                shape[axis][[cell == "<" for cell in rows.text(self.names[name])]] = 0
        if "fitted major" in self.names:
            beam = self.heading.beam or tuple(self._value(rows, f"beam {name}") for name in ("major", "minor", "pa"))
            fitted = self._value(rows, "fitted major"), self._value(rows, "fitted minor"), shape[2]
            growth = np.maximum(fitted[0] * fitted[1] / (beam[0] * beam[1]), 1) if "peak" in self.names else 1
            stokes = [parameter * growth for parameter in stokes]
            shape = deconvolved(fitted, beam)
        reference = self._value(rows, "reference")
        reference[reference == 0] = self.frequency
        spectrum = self._value(rows, "index")[:, None]
        rotation = self._value(rows, "rm")
        names = rows.text(self.names.get("name", ""))
        return rows.sources(names, position, stokes, reference, spectrum, shape, rotation=rotation)


def deconvolved(fitted: tuple[np.ndarray, ...], beam: tuple[Any, ...]) -> list[np.ndarray]:
    """The Gaussians (major, minor, angle) that the beam widens into the fitted ones; no axis is less than zero."""
    mean = (fitted[0] ** 2 + fitted[1] ** 2 - beam[0] ** 2 - beam[1] ** 2) / 2
    first, second = ((major**2 - minor**2) / 2 * np.exp(2j * angle) for major, minor, angle in (fitted, beam))
    axes = [np.sqrt(np.maximum(mean + sign * np.abs(first - second), 0)) for sign in (1, -1)]
    return [*axes, np.angle(first - second) / 2]
