"""From `--beam` and `--squint` to the beams of an array."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.formats.spec import parse_spec
from psc_cli.beams.models import analytic, meerkat, vla
from psc_cli.beams.models.radial import RadialBeam
from psc_cli.beams.models.receivers import Tuning
from psc_cli.beams.protocol import Beam
from psc_cli.errors import PscError, UsageError
from psc_cli.measures.units import ARCSEC, LIGHT_SPEED, quantity
from psc_cli.ms.subtables.metadata import Band, Metadata
from psc_cli.options import Model

if TYPE_CHECKING:
    from psc_cli.beams.models.sampled import SampledBeam

KINDS = "auto", "none", "airy", "gaussian", "vla", "meerkat", "zernike", "fits", "optics"
_KNOWN = (
    "auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN "
    "or optics:FILE"
)
_PLUS_NAME = re.compile(r"e\d{3}")  # of a MeerKAT+ dish


def built_in(telescope: str) -> str | None:
    """The kind of beam that psc has for a telescope."""
    words = re.split(r"[^a-z]+", telescope.lower())
    return "vla" if {"vla", "evla", "jvla"} & set(words) else "meerkat" if {"meerkat", "mkat"} & set(words) else None


def make_beam(
    spec: str, telescope: str, diameter: float, low: float, high: float, feeds: str = "I", tuning: Tuning | None = None
) -> Beam:
    """The beam that `spec` names, for a dish of `diameter` metres observing from `low` to `high` Hz.

    A beam from a file must be for those `feeds`, RL or XY; any suits I. `tuning` helps to tell the receiver.
    """
    tuning = tuning or Tuning(low, high)
    if file := parse_spec(spec):
        from psc_cli.beams.formats.load import load_beam

        return load_beam(file, diameter, tuning, feeds)
    kind, argument = _kind(spec, telescope)
    if kind in ("airy", "gaussian", "meerkat") and (kind == "meerkat" or not argument) and not diameter > 0:
        raise PscError(f"an antenna's DISH_DIAMETER is {diameter:g}: give one, as in --beam airy:25m")
    words = set(filter(None, argument.lower().split(",")))
    match kind, argument:
        case "none", "":
            return analytic.NoBeam()
        case "airy", _:
            return analytic.airy(quantity(argument, "length") if argument else diameter)
        case "gaussian", "":
            return analytic.gaussian(analytic.AIRY_FWHM / diameter, LIGHT_SPEED)
        case "gaussian", _ if "@" in argument:
            fwhm, _, frequency = argument.partition("@")
            return analytic.gaussian(quantity(fwhm, "angle"), quantity(frequency, "frequency"))
        case "vla", _ if (band := _band(words, vla.RECEIVERS)) is not None:
            return vla.vla(tuning, band, upgraded=telescope.lower() != "vla" or tuning.name.startswith("EVLA"))
        case "meerkat", _ if (band := _band(words - {"up"}, meerkat.RECEIVERS)) is not None:
            return meerkat.meerkat(tuning, diameter, band, y_up="up" in words)
    raise UsageError(f"unknown beam '{spec}': choose {_KNOWN}")


def _kind(spec: str, telescope: str) -> tuple[str, str]:
    kind, argument = [*re.split("[:,]", spec, maxsplit=1), ""][:2]
    return (built_in(telescope) or "airy") if kind.lower() == "auto" else kind.lower(), argument


def _band(words: set[str], receivers: Iterable[str]) -> str | None:
    """The receiver that is named; empty if none is, and None if the words are anything else."""
    return next((name for name in receivers if words == {name.lower()}), None) if words else ""


def turned_over(spec: str, telescope: str) -> str:
    """A MeerKAT beam with its y the other way up. Any other stays as it is."""
    kind, argument = _kind(spec, telescope)
    words = sorted(set(filter(None, argument.lower().split(","))) ^ {"up"}, key="up".__eq__)
    return f"meerkat:{','.join(words)}".rstrip(":") if kind == "meerkat" else spec


def check_against_telescope(
    beam: Beam, telescope: str, diameter: float, tuning: Tuning, *, squint: bool = True
) -> None:
    """Warn of a beam from a file that is unlike the telescope's known one."""
    if not isinstance(beam, RadialBeam | analytic.NoBeam):
        from psc_cli.beams.formats.plausible import check_file_beam

        is_known = built_in(telescope) and diameter > 0
        known = (
            make_beam("auto", telescope, diameter, *tuning[:2], tuning=tuning._replace(channel=0)) if is_known else None
        )
        check_file_beam(cast("SampledBeam", beam), known, diameter, tuning.middle, squint=squint)


def absolute_spec(spec: str) -> str:
    """`spec` with its file's path made absolute, so that it holds from any folder. A bundled name stays as it is."""
    file = parse_spec(spec)
    if file is None or (file.kind == "optics" and not Path(file.path).is_file()):
        return spec
    return str(file._replace(path=str(Path(file.path).absolute())))


def parse_squint(text: str | None) -> np.ndarray | None:
    """The first hand's centre at 1 GHz in radians, or None for the beam model's own."""
    if text is None:
        return None
    try:
        squint = np.zeros(2) if text.lower() == "none" else np.array([float(part) for part in text.split(",")])
    except ValueError:
        squint = np.zeros(0)
    if squint.shape != (2,) or not np.isfinite(squint).all():
        raise UsageError(f"cannot read --squint '{text}': give XEL,EL in arcsec at 1 GHz, such as 72.2,-7.5, or none")
    return squint * ARCSEC


def array_beam(model: Model, metadata: Metadata, band: Band, active: np.ndarray) -> ArrayBeam:
    """The beams of the `active` antennas in one band. `auto` gives an aperture array none."""
    antennas = metadata.antennas
    telescope = metadata.telescope

    def matches(antenna: int, pattern: str) -> bool:
        return any(fnmatchcase(names[antenna], pattern) for names in (antennas.names, antennas.given_names))

    for pattern in model.antenna_beams:
        if not any(matches(antenna, pattern) for antenna in range(len(antennas))):
            raise PscError(f"no antenna matches '{pattern}' in antenna_beams: the names run like {antennas.names[0]}")
    groups: dict[tuple[str, float], list[int]] = {}
    for antenna in active:
        spec = next((spec for pattern, spec in model.antenna_beams.items() if matches(antenna, pattern)), model.beam)
        if metadata.is_aperture_array and spec.lower() == "auto":
            spec = "none"
        is_plus = built_in(telescope) == "meerkat" and _PLUS_NAME.fullmatch(antennas.given_names[antenna])
        groups.setdefault((spec, meerkat.PLUS_DIAMETER if is_plus else antennas.diameters[antenna]), []).append(antenna)
    tuning = Tuning(*band.edges(), band.name, band.together, float(band.widths.min()))
    beams = []
    for (spec, diameter), members in groups.items():
        beams.append((make_beam(spec, telescope, diameter, *band.edges(), band.feeds, tuning), np.array(members)))
        check_against_telescope(beams[-1][0], telescope, diameter, tuning, squint=model.squint is None)
    return ArrayBeam(tuple(beams), len(antennas), parse_squint(model.squint))
