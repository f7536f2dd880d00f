"""Beams towards facets as an H5parm, laid out as WSClean (through schaapcommon) and DDFacet read it."""

from pathlib import Path
from types import ModuleType

import numpy as np

from psc_cli.errors import PscError
from psc_cli.running.pool import progress
from psc_cli.solutions.exchange.facet_beams import JoinedBeams

_AXES = "time", "freq", "ant", "dir", "pol"
_NAME_BYTES = 16  # of an antenna, with its closing zero


def require_h5py() -> ModuleType:
    try:
        import h5py
    except ImportError:
        raise PscError(
            "--to h5parm needs h5py: install psc with its `h5parm` extra, as in pip install '.[h5parm]'"
        ) from None
    return h5py


def write_h5parm(path: Path, beams: JoinedBeams, names: list[str], places: np.ndarray) -> None:
    """`sol000`, with `amplitude000` and `phase000`.

    An imager finds the antennas by their `names`, and the facets by their `places`: (facet, 2), RA and Dec in radians.
    """
    ms = beams.ms
    directions = [f"[Dir{number:03d}]" for number in range(len(places))]
    hands = ["RR", "LL"] if ms.bands[0].feeds == "RL" else ["XX", "YY"]
    axes = beams.times, beams.frequencies, *(_strings(words) for words in (names, directions, hands))
    with require_h5py().File(path, "w") as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset["source"] = _table(directions, 128, "dir", places)
        solset["antenna"] = _table(
            names, max(_NAME_BYTES, axes[2].itemsize), "position", ms.metadata.antennas.positions
        )
        shape = tuple(map(len, axes))
        values = []
        for kind in "amplitude", "phase":
            soltab = solset.create_group(f"{kind}000")
            soltab.attrs["TITLE"] = np.bytes_(kind)  # readers need strings of a fixed length
            soltab.update(dict(zip(_AXES, axes, strict=True)))
            values.append(soltab.create_dataset("val", shape, np.float32))
            soltab.create_dataset("weight", shape, np.float16, fillvalue=1, chunks=(1, *shape[1:]))
            for name in "val", "weight":
                soltab[name].attrs["AXES"] = np.bytes_(",".join(_AXES))
        for number, voltages in enumerate(progress(beams, shape[0], "export")):
            values[0][number] = np.abs(voltages)
            values[1][number] = np.angle(voltages)


def _strings(words: list[str]) -> np.ndarray:
    encoded = [word.encode() for word in words]
    return np.array(encoded, f"S{1 + max(map(len, encoded))}")


def _table(names: list[str], length: int, column: str, values: np.ndarray) -> np.ndarray:
    table = np.zeros(len(names), [("name", f"S{length}"), (column, np.float32, values.shape[1])])
    table["name"] = _strings(names)
    table[column] = values
    return table
