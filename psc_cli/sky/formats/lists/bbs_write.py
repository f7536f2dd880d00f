"""Writing WSClean and BBS source lists."""

import re

import numpy as np

from psc_cli.measures.units import ARCSEC, LIGHT_SPEED
from psc_cli.sky.model import Sources


def format_bbs(sources: Sources, mark: str = "") -> str:
    """The text of a list, with no column that it does not need.

    Unpolarised sources that are oriented as WSClean's get just WSClean's columns, which are all that crystalball
    reads. `mark` is a word for psc to find again. It stands as the default of the column Name, since WSClean refuses
    a comment before the format line, and crystalball one after it.
    """
    major, minor, orientation = sources.shape.T
    is_gaussian = (major != 0) | (minor != 0)
    columns = {
        f"Name='{mark}'" if mark else "Name": [re.sub(r"[,\s\[\]'#]", "_", name) for name in sources.names],
        "Type": ["GAUSSIAN" if gaussian else "POINT" for gaussian in is_gaussian],
        "Ra": [_sexagesimal(ra % (2 * np.pi) / 15, ":") for ra in sources.ra],
        "Dec": [_sexagesimal(dec, ".") for dec in sources.dec],
    }
    stokes = "IQUV" if sources.stokes[:, 1:].any() else "I"
    for number, name in enumerate(stokes):
        columns[name] = _numbers(sources.stokes[:, number])
    columns["SpectralIndex"] = [f"[{','.join(_numbers(terms))}]" for terms in sources.spectrum]
    columns["LogarithmicSI"] = _truths(sources.logarithmic)
    columns["ReferenceFrequency"] = _numbers(sources.reference, digits=12)
    shape = {"MajorAxis": major / ARCSEC, "MinorAxis": minor / ARCSEC, "Orientation": np.degrees(orientation)}
    for name, values in shape.items():
        columns[name] = np.where(is_gaussian, _numbers(values), "").tolist()
    if sources.rotation.any():
        columns["RotationMeasure"] = _numbers(sources.rotation, digits=12)
        columns["ReferenceWavelength"] = _numbers(LIGHT_SPEED / sources.reference, digits=15)
    if (sources.absolute & is_gaussian).any():
        columns["OrientationIsAbsolute"] = _truths(sources.absolute)
    rows = [",".join(cells) for cells in zip(*columns.values(), strict=True)]
    return "\n".join([f"Format = {', '.join(columns)}", *rows]) + "\n"


def _numbers(values: np.ndarray, digits: int = 9) -> list[str]:
    return [f"{value:.{digits}g}" for value in values]


def _truths(values: np.ndarray) -> list[str]:
    return ["true" if value else "false" for value in values]


def _sexagesimal(angle: float, separator: str) -> str:
    sign = "-" if angle < 0 else ""
    minutes, fraction = divmod(round(abs(angle) / ARCSEC * 1e8), 60 * 10**8)
    return f"{sign}{minutes // 60:02d}{separator}{minutes % 60:02d}{separator}{fraction / 1e8:011.8f}"
