"""Beams from files, each read once however many bands and antennas use it."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from psc_cli.beams.formats.optics import read_optics
from psc_cli.beams.formats.spec import FileSpec
from psc_cli.beams.formats.zernike import read_zernike, zernike
from psc_cli.beams.models.receivers import Tuning, likeliest
from psc_cli.beams.models.sampled import SampledBeam, Source, sampled_beam
from psc_cli.errors import PscError
from psc_cli.measures.units import quantity
from psc_cli.running import bundled
from psc_cli.running.guard import note_input

_USUAL_DIAMETERS = {"RL": 25.0, "XY": 13.5}  # the VLA's and MeerKAT's


@lru_cache(maxsize=128)
def _kept(version: tuple, function: Callable, *arguments: Any) -> Any:
    return function(*arguments)


def _version(*paths: Path) -> tuple:
    """What changes when a file is replaced or edited."""
    for path in paths:
        note_input(path)
    return tuple((path.resolve(), path.stat().st_mtime_ns, path.stat().st_size) for path in paths)


def _zernike(spec: FileSpec, diameter: float | None) -> Source:
    path = Path(spec.path)
    stated = spec.options.get("diameter")
    if not path.is_file():
        raise PscError(f"the beam file {path} does not exist: check the path")
    file = _kept(_version(path), read_zernike, path)
    diameter = quantity(stated, "length") if stated else _USUAL_DIAMETERS[file.feeds] if diameter is None else diameter
    if not diameter > 0:
        raise PscError(f"an antenna's DISH_DIAMETER is {diameter:g}: give one, as in --beam {spec},diameter=25m")
    source = _kept((), zernike, file, diameter, spec.options.get("l"), spec.options.get("m"))
    if file.eta is None and not stated:
        source.warn(
            f"{path.name} has no eta column, so its aperture is taken to be the dish's {diameter:g} m: check the width "
            "with psc inspect, and set it with ,diameter=LENGTH after the beam"
        )
    return source


def read_sources(spec: FileSpec, diameter: float | None, feeds: str) -> list[Source]:
    """What the file holds: one source, or one for each feed. Without a `diameter`, the usual one for its feeds."""
    if spec.kind == "zernike":
        return [_zernike(spec, diameter)]
    if spec.kind == "optics":
        path = bundled.find(spec.path, "optics")
        return _kept(_version(path), read_optics, path)
    from psc_cli.beams.formats.cubes import cube_paths, read_cubes

    feeds, paths = cube_paths(spec.path, feeds, "noleakage" not in spec.options)
    name = f"fits:{Path(spec.path).name}"
    axes = (spec.options.get("l"), spec.options.get("m"))
    return [_kept(_version(*paths), read_cubes, name, feeds, paths, *axes)]


def beam_files(spec: FileSpec) -> list[Path]:
    """The user's files that a beam may be read from, whatever the feeds."""
    if spec.kind != "fits":
        return [Path(spec.path)] * Path(spec.path).is_file()
    from psc_cli.beams.formats.cubes import cube_paths

    leakage = "noleakage" not in spec.options
    return sorted({path for feeds in ("XY", "RL") for path in cube_paths(spec.path, feeds, leakage)[1]})


def load_beam(spec: FileSpec, diameter: float | None, tuning: Tuning, feeds: str) -> SampledBeam:
    """The beam for data of that tuning."""
    sources = {source.receiver: source for source in read_sources(spec, diameter, feeds)}
    low, high = tuning[:2]
    source = sources[likeliest({name: source.span for name, source in sources.items()}, tuning)[0]]
    leakage = "noleakage" not in spec.options
    recentred = "recentre" in spec.options
    return sampled_beam(source, low, high, feeds, leakage=leakage, recentred=recentred)
