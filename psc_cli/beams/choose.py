"""From `--beam` and `--squint` to the beams of an array."""

from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from psc_cli.beams import analytic
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.meerkat import meerkat
from psc_cli.beams.protocol import Beam
from psc_cli.beams.spec import parse_spec
from psc_cli.beams.vla import vla
from psc_cli.errors import PscError, UsageError
from psc_cli.ms.metadata import Band, Metadata
from psc_cli.options import Model
from psc_cli.units import ARCSEC, LIGHT_SPEED, quantity

_AUTOMATIC = {"vla": "vla", "evla": "vla", "jvla": "vla", "meerkat": "meerkat", "meerkat+": "meerkat"}
KINDS = "auto", "none", "airy", "gaussian", "vla", "meerkat", "zernike", "fits", "optics"
_KNOWN = "auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla, meerkat, zernike:FILE, fits:PATTERN or optics:FILE"


def make_beam(spec: str, telescope: str, diameter: float, low: float, high: float, feeds: str = "I") -> Beam:
    """The beam that `spec` names, for a dish of `diameter` metres observing from `low` to `high` Hz.

    A beam from a file must be for those `feeds`, RL or XY; any suits I.
    """
    if file := parse_spec(spec):
        from psc_cli.beams.load import load_beam

        return load_beam(file, diameter, low, high, feeds)
    kind, _, argument = spec.partition(":")
    kind = kind.lower()
    if kind == "auto":
        kind = _AUTOMATIC.get(telescope.lower(), "airy")
    if kind in ("airy", "gaussian", "meerkat") and not argument and not diameter > 0:
        raise PscError(f"an antenna's DISH_DIAMETER is {diameter:g}: give one, as in --beam airy:25m")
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
        case "vla", "":
            return vla((low + high) / 2, upgraded=telescope.lower() != "vla")
        case "meerkat", "":
            return meerkat(low, high, diameter)
    raise UsageError(f"unknown beam '{spec}': choose {_KNOWN}")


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
    for pattern in model.antenna_beams:
        if not any(fnmatchcase(name, pattern) for name in antennas.names):
            raise PscError(f"no antenna matches '{pattern}' in antenna_beams: the names run like {antennas.names[0]}")
    groups: dict[tuple[str, float], list[int]] = {}
    for antenna in active:
        own = (spec for pattern, spec in model.antenna_beams.items() if fnmatchcase(antennas.names[antenna], pattern))
        spec = next(own, model.beam)
        if metadata.is_aperture_array and spec.lower() == "auto":
            spec = "none"
        groups.setdefault((spec, antennas.diameters[antenna]), []).append(antenna)
    beams = tuple(
        (make_beam(spec, metadata.telescope, diameter, *band.edges(), band.feeds), np.array(members))
        for (spec, diameter), members in groups.items()
    )
    return ArrayBeam(beams, len(antennas), parse_squint(model.squint))
