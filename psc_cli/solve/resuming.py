"""What a solve keeps in its journal, and the key by which a later run knows that it is the same solve."""

import hashlib
import json
from dataclasses import dataclass
from itertools import chain
from typing import Any

from psc_cli import __version__
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.options import SettledModel
from psc_cli.solutions.reader import Given
from psc_cli.solutions.types import Layer
from psc_cli.solve.joint.passes import Measurement, Misfit
from psc_cli.solve.joint.problem import Vector
from psc_cli.solve.joint.sample import CellWeights
from psc_cli.solve.joint.slopes import SlopeEstimates
from psc_cli.solve.outcome import Outcome

RESULT_TYPES = Outcome, Layer, Measurement, Misfit, Vector, CellWeights, SlopeEstimates
_LAYOUT = 6  # of the records
_SUBTABLES = "ANTENNA", "FEED", "FIELD", "OBSERVATION", "POLARIZATION", "SPECTRAL_WINDOW"  # they choose the beams


@dataclass(frozen=True)
class Decisions:
    """What a run decided before it began to solve. This is its journal's header, which a resumed run takes over.

    `warnings` are those that trying the model on the data gave. `is_misread` says that one is about its fluxes.
    """

    model: SettledModel
    warnings: tuple[str, ...] = ()
    is_misread: bool = False


HEADER_TYPES = Decisions, SettledModel


def journal_key(ms: MeasurementSet, description: dict[str, Any], prior: Given) -> bytes:
    """Changes if the solve's options or inputs do, or any stored column of the set.

    The `description` has what was asked for. It must have nothing that the run decided, and none of its resources.
    """
    folders = [folder for member in ms.members for folder in (member.path, *member.storage.parts)]
    folders += [member.path / name for member in ms.members for name in _SUBTABLES]
    files = [entry for folder in folders for entry in sorted(folder.glob("table.f*"))]
    stored = [(entry.name, entry.stat().st_size, entry.stat().st_mtime_ns) for entry in files]
    digest = hashlib.sha256(json.dumps([__version__, _LAYOUT, description, stored], sort_keys=True).encode())
    for layer in chain.from_iterable(prior):
        digest.update(layer.slots.tobytes() + layer.value.tobytes() + layer.flag.tobytes())
    return digest.digest()
