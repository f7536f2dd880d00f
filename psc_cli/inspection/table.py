"""What a solution table holds, and what made it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.ms.selection import time_text
from psc_cli.solutions.summary import AntennaOffsets, antenna_offsets
from psc_cli.solutions.table import read_solutions
from psc_cli.solutions.types import FactorLayer, Layer


@dataclass(frozen=True)
class LayerSummary:
    """`layer` is `prior gains`, `gains`, `dish` or the name of a kind. `solutions` counts flagged ones too."""

    layer: str
    fields: list[int]
    intervals: int
    start_utc: str
    end_utc: str
    low_hz: float
    high_hz: float
    solutions: int
    flagged: int


@dataclass(frozen=True)
class TableSummary:
    """`terms` are the dish parameters, `beam_scale` any refined width, and `provenance` is as the table stores it.

    `refined` has the phrases in which the kinds of parameter describe their solutions.
    """

    kind: str = field(default="table", init=False)
    path: str
    feeds: str
    antennas: list[str]
    fields: list[str]
    layers: list[LayerSummary]
    terms: list[str]
    offsets: list[AntennaOffsets]
    refined_sources: int
    beam_scale: float
    provenance: dict[str, Any]
    refined_components: int
    refined: list[str] = field(metadata={"text_only": True})


def inspect_table(path: Path) -> TableSummary:
    """Describe a table that psc wrote."""
    table = read_solutions(path)
    layers = [(f"prior {_name(layer)}", layer) for layer in table.prior_gains]
    layers += [(_name(layer), layer) for layer in table.own_gains]
    if table.dish:
        layers.append(("dish", table.dish))
    return TableSummary(
        str(path),
        table.feeds,
        list(table.antennas),
        [name for name, _, _ in table.fields],
        [_summary(name, layer) for name, layer in layers],
        list(table.terms) if table.dish else [],
        antenna_offsets(table, table.dish) if table.dish else [],
        len(table.refinement.sources) if table.refinement else 0,
        table.refinement.beam_scale if table.refinement else 1.0,
        table.provenance,
        table.refined_components,
        [phrase for kind in table.kinds() for phrase in kind.inspect_phrases(table)],
    )


def _name(layer: Layer) -> str:
    return layer.kind if isinstance(layer, FactorLayer) else "gains"


def _summary(name: str, layer: Layer) -> LayerSummary:
    slots = layer.slots
    return LayerSummary(
        name,
        np.unique(slots["field"]).tolist(),
        layer.intervals,
        time_text(slots["start"].min()),
        time_text(slots["end"].max()),
        float(slots["low"].min()),
        float(slots["high"].max()),
        layer.count,
        int(layer.failed.sum()),
    )
