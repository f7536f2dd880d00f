"""CASA images, read as the tables that they are: that takes no lock and writes no log."""

from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import unit_size
from psc_cli.ms.disk.tables import CASACORE, open_table
from psc_cli.sky.formats.images.image import Image

_FRAMES = {"J2000": ("FK5", 2000.0), "ICRS": ("ICRS", 2000.0), "B1950": ("FK4", 1950.0), "B1950_VLA": ("FK4", 1979.9)}
_ANGLES = {"'": "arcmin", '"': "arcsec"}


def read_casa_image(path: Path) -> Image:
    """The image, with NaN wherever its default mask hides a pixel."""
    with CASACORE:
        with open_table(path) as table:
            if "coords" not in table.keywordnames() or "map" not in table.colnames():
                raise PscError(f"{path} is a casacore table but not an image: give a model image or a source list")
            keywords = table.getkeywords()
            data = table.getcell("map", 0)
        if mask := keywords.get("Image_defaultmask"):
            with open_table(path / mask) as table:
                data[~table.getcell("PagedArray", 0)] = np.nan
    info = keywords.get("imageinfo", {})
    coordinates = keywords["coords"]
    header: dict[str, Any] = {"BUNIT": keywords.get("units", "")}
    header["CASAMBM"] = "restoringbeam" in info or "perplanebeams" in info
    listed = {}
    for name, record in coordinates.items():
        kind = name.rstrip("0123456789")
        if kind not in ("direction", "stokes", "spectral"):
            continue
        axes = [int(axis) + 1 for axis in coordinates[f"pixelmap{name.removeprefix(kind)}"]]
        if kind == "direction":
            header |= _direction_keywords(record, axes)
        elif axis := axes[0]:
            header[f"CTYPE{axis}"] = "STOKES" if kind == "stokes" else "FREQ"
            listed[axis] = list(record["stokes"] if kind == "stokes" else _frequencies(record, data.shape[-axis]))
    return Image(path, header, data, listed)


def _direction_keywords(record: dict[str, Any], axes: list[int]) -> dict[str, Any]:
    system = record["system"]
    header = {"LONPOLE": record["longpole"], "LATPOLE": record["latpole"]}
    header["RADESYS"], header["EQUINOX"] = _FRAMES.get(system, (system, 2000.0))
    for k, (axis, kind) in enumerate(
        zip(axes, ("GLON", "GLAT") if system == "GALACTIC" else ("RA--", "DEC-"), strict=True)
    ):
        header[f"CTYPE{axis}"] = f"{kind}-{record['projection']}"
        header[f"CUNIT{axis}"] = _ANGLES.get(record["units"][k], record["units"][k])
        header[f"CRVAL{axis}"] = record["crval"][k]
        header[f"CDELT{axis}"] = record["cdelt"][k]
        header[f"CRPIX{axis}"] = record["crpix"][k] + 1
        header |= {f"PC{axis}_{other}": record["pc"][k, j] for j, other in enumerate(axes)}
    parameters = enumerate(record["projection_parameters"], 0 if record["projection"] == "ZPN" else 1)
    return header | {f"PV{axes[1]}_{number}": value for number, value in parameters}


def _frequencies(record: dict[str, Any], count: int) -> np.ndarray:
    pixels = np.arange(count)
    table = record.get("tabular")
    if table is not None and len(table["pixelvalues"]):
        values = np.interp(pixels, table["pixelvalues"], table["worldvalues"])
    else:
        line = record.get("wcs") or record["tabular"]
        values = np.ravel(line["crval"] + line["cdelt"] * line["pc"] * (pixels - line["crpix"]))
    return values * (unit_size(record["unit"], "frequency") or np.nan)
