"""Array layouts."""

from dataclasses import dataclass

import numpy as np

from psc_cli import bundled
from psc_cli.errors import PscError, UsageError
from psc_cli.ms.metadata import Antennas


@dataclass(frozen=True)
class ArrayLayout:
    """`feeds` is `RL` or `XY`."""

    telescope: str
    feeds: str
    antennas: Antennas


def read_layout(name: str, count: int | None = None) -> ArrayLayout:
    """A bundled layout or a file like them; with `count`, that many antennas spread through its list."""
    path = bundled.find(name, "layouts")
    content = bundled.read_toml(path)
    try:
        rows = content["antennas"]
        if count is not None and not 2 <= count <= len(rows):
            raise UsageError(f"{name} has {len(rows)} antennas: --antennas must lie between 2 and that")
        names, stations, *numbers = zip(
            *(rows[k * len(rows) // (count or len(rows))] for k in range(count or len(rows))), strict=True
        )
        x, y, z, diameters = np.array(numbers, float)
        feeds = {"RL": "RL", "XY": "XY"}[content["feeds"]]
        antennas = Antennas(names, stations, np.stack([x, y, z], axis=1), diameters, ("alt-az",) * len(names))
        return ArrayLayout(content["telescope"], feeds, antennas)
    except (KeyError, ValueError, TypeError):
        raise PscError(
            f"{path} is not a layout: it needs telescope, feeds (RL or XY) and antennas, "
            "a list of [name, station, x, y, z, diameter]"
        ) from None
