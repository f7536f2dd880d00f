"""The TOML description of a Cassegrain dish and its feeds."""

from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.beams.models.cassegrain import Cassegrain, Struts
from psc_cli.beams.models.sampled import Source
from psc_cli.errors import PscError, UsageError
from psc_cli.measures.units import quantity
from psc_cli.running.bundled import read_toml

_DISH = "diameter", "focal-length", "subreflector-height", "blocked-diameter", "feeds"
_STRUTS = "angles", "width", "foot-radius", "apex-height"
_FEED = "band", "position", "taper", "polarisation"


def _keys(table: Any, where: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table")
    if unknown := [key for key in table if key not in required + optional]:
        raise ValueError(f"{where} has the unknown key {unknown[0]}; it takes {', '.join(required + optional)}")
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"{where} lacks {missing[0]}")


def _numbers(table: dict[str, Any], key: str, count: int | None = None) -> np.ndarray:
    values = table[key] if isinstance(table[key], list) else [table[key]]
    if not all(type(value) in (int, float) and np.isfinite(value) for value in values):
        raise ValueError(f"{key} takes numbers, without quotes or units")
    if count not in (None, len(values)):
        raise ValueError(f"{key} takes {count} {'number' if count == 1 else 'numbers'}")
    return np.array(values, float)


def _length(table: dict[str, Any], key: str, *, zero: bool = False) -> float:
    return quantity(str(table[key]), "length", zero=zero)


def _struts(table: Any, size: float, focal_length: float) -> Struts:
    if table is None:
        return Struts((), 0, 0, 0)
    _keys(table, "[struts]", _STRUTS)
    struts = Struts(tuple(np.radians(_numbers(table, "angles"))), *(_length(table, key) for key in _STRUTS[1:]))
    if struts.foot > size / 2 or struts.apex <= max(focal_length, struts.foot**2 / (4 * focal_length)):
        raise ValueError("the struts must stand on the primary and meet above its focus")
    return struts


def _sources(name: str, document: dict[str, Any]) -> list[Source]:
    _keys(document, "the file", _DISH, ("struts",))
    size, focal_length, height = (_length(document, key) for key in _DISH[:3])
    blocked = _length(document, "blocked-diameter", zero=True)
    if height >= focal_length or blocked >= size:
        raise ValueError("the subreflector must lie below the focus, and block less than the dish")
    struts = _struts(document.get("struts"), size, focal_length)
    if not isinstance(document["feeds"], dict) or not document["feeds"]:
        raise ValueError("it needs a table for each feed, such as [feeds.L]")
    sources = []
    for label, feed in document["feeds"].items():
        _keys(feed, f"[feeds.{label}]", _FEED)
        band = sorted(quantity(str(edge), "frequency") for edge in np.ravel(feed["band"]))
        position = _numbers(feed, "position", 3)
        (taper,) = _numbers(feed, "taper", 1)
        feeds = feed["polarisation"]
        if len(band) != 2 or feeds not in ("RL", "XY") or position[2] >= height or abs(taper) > 60:
            raise ValueError(
                f"feed {label} needs a band of two frequencies, a position below the subreflector, "
                "a taper within 60 dB, and a polarisation of RL or XY"
            )
        dish = Cassegrain(size, focal_length, height, blocked, struts, position, taper, feeds)
        middle = np.array([np.mean(band)])
        span = (band[0], band[1])
        sources.append(Source.of_apertures(f"optics:{name} (feed {label})", feeds, middle, span, [dish]))
        sources[-1].receiver = label
    return sources


def read_optics(path: Path) -> list[Source]:
    """The beam of each feed."""
    try:
        return _sources(path.stem, read_toml(path))
    except (ValueError, UsageError) as error:
        raise PscError(f"{path}: {error}; docs/beams.md describes the format") from None
