"""A beam, measured as the engines see it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.choose import built_in, check_against_telescope, make_beam
from psc_cli.beams.formats.load import load_beam, read_sources
from psc_cli.beams.formats.spec import parse_spec
from psc_cli.beams.models import meerkat
from psc_cli.beams.models.planes import half_power_width
from psc_cli.beams.models.receivers import Tuning
from psc_cli.beams.protocol import Beam
from psc_cli.errors import UsageError
from psc_cli.kernels.simd import padded
from psc_cli.measures.units import ARCMIN, ARCSEC
from psc_cli.running.files import check_destination

_FREQUENCY = 1.4e9
_DIAMETER = 25.0
_FEEDS = {"vla": "RL", "meerkat": "XY"}


@dataclass(frozen=True)
class Hand:
    """Where one hand's beam peaks, and its power's FWHM along each axis."""

    hand: str
    xel_arcsec: float
    el_arcsec: float
    fwhm_xel_arcmin: float
    fwhm_el_arcmin: float


@dataclass(frozen=True)
class BeamSummary:
    """The squint is the first hand's peak minus the second's; `leakage` is the largest off-diagonal voltage."""

    kind: str = field(default="beam", init=False)
    beam: str
    frequency_hz: float
    fwhm_arcmin: float
    squint_xel_arcsec: float
    squint_el_arcsec: float
    hands: list[Hand]
    leakage: float
    plot: str | None


def _open_beam(spec: str, frequency: float | None, diameter: float | None) -> tuple[Beam, float, str]:
    """The beam, the frequency in use, and a letter for each hand."""
    if file := parse_spec(spec):
        frequency = frequency or float(np.mean(read_sources(file, diameter, "I")[0].span))
        beam = load_beam(file, diameter, tuning := Tuning(frequency, frequency), "I")
        kind = built_in(Path(file.path).name)
        if kind:  # without a set, only the file's name tells the telescope
            telescope, usual = ("EVLA", _DIAMETER) if kind == "vla" else (kind, meerkat.DIAMETER)
            check_against_telescope(beam, telescope, diameter or usual, tuning)
        return beam, frequency, beam.source.feeds
    kind = re.split("[:,]", spec.lower())[0]
    frequency = frequency or _FREQUENCY
    if kind in ("auto", "none"):
        raise UsageError(f"the beam '{spec}' has no shape of its own: name a model, such as vla or airy:25m")
    diameter = diameter or (meerkat.DIAMETER if kind == "meerkat" else _DIAMETER)
    return make_beam(spec, "", diameter, frequency, frequency), frequency, _FEEDS.get(kind, "12")


def _voltages(beam: Beam, frequency: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Jones elements (2 or 4, ...) at x and y, which broadcast."""
    x, y = np.broadcast_arrays(x, y)
    where = np.zeros((2, 1, padded(x.size)), np.float32)
    where[:, 0, : x.size] = x.ravel(), y.ravel()
    dish = ArrayBeam(((beam, np.array([0])),), 1)
    pose = dish.pose(np.array([frequency]))
    parts = dish.sample(where[0], where[1], pose._replace(elements=max(pose.elements, 2)))[0, 0, :, 0, :, : x.size]
    return (np.array([1, 1j])[: parts.shape[1]] @ parts).reshape(-1, *x.shape)


def inspect_beam(
    spec: str, frequency: float | None = None, diameter: float | None = None, plot: str | Path | None = None
) -> BeamSummary:
    """Measure a beam as the engines see it: by default in the middle of its file's range, or else at 1.4 GHz."""
    if plot:
        check_destination(Path(plot))
    beam, frequency, names = _open_beam(spec, frequency, diameter)
    fwhm = float(beam.fwhm(np.array([frequency]))[0])
    centres = beam.squint(np.array([frequency]))[0]
    cut = np.linspace(-2, 2, 2001) * fwhm
    hands = []
    for hand, (x, y) in enumerate(centres):
        cuts = _voltages(beam, frequency, x + cut, y), _voltages(beam, frequency, x, y + cut)
        across, along = (half_power_width(cut, np.abs(values[hand]) ** 2) / ARCMIN for values in cuts)
        hands.append(Hand(names[hand], float(x / ARCSEC) + 0.0, float(y / ARCSEC) + 0.0, across, along))
    axis = np.linspace(-3, 3, 301) * fwhm
    jones = _voltages(beam, frequency, axis, axis[:, None])
    if plot:
        from psc_cli.plots.beam import plot_beam

        plot_beam(Path(plot), f"{beam.name} at {frequency / 1e6:g} MHz", (names[0], names[1]), axis / ARCMIN, jones)
    xel, el = ((centres[0] - centres[1]) / ARCSEC).tolist()
    leakage = float(np.abs(jones[2:]).max(initial=0))
    return BeamSummary(beam.name, frequency, fwhm / ARCMIN, xel, el, hands, leakage, str(plot) if plot else None)
