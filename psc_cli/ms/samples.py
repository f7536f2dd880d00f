"""Visibilities with their weights, in the order that the kernels use: (row, correlation, channel)."""

from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.jit import kernel
from psc_cli.ms.dataset import Chunk, MeasurementSet

_HUGE = 1e18  # the square of anything larger overflows


class Samples(NamedTuple):
    """Flagged, unselected and non-finite samples, and autocorrelations, have zero data and zero weight."""

    data: np.ndarray
    weight: np.ndarray


class SampleReader:
    """Reads one visibility column with its flags and weights."""

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        ms.require(column)
        self.ms, self.column = ms, column
        self.weights = {band.id: weight_column(ms, band.id) for band in ms.bands}
        if None in self.weights.values():
            log.warning("the weights of %s are all zero or missing: using equal weights", ms.path)

    def read(self, chunk: Chunk, correlations: np.ndarray) -> Samples:
        """The samples of `correlations`, given as indices into the band's."""
        ms, source = self.ms, self.weights[chunk.band.id]
        data, flag = ms.read(self.column, chunk), ms.read("FLAG", chunk, bool)
        usable = ms.usable_rows(chunk)
        with ms.cells(chunk.rows) as (table, span):
            if source == "WEIGHT_SPECTRUM":
                weight = ms.read(source, chunk, np.float32)
            else:
                weight = table.getcol(source, *span)[:, None] if source else np.ones_like(data[:, :1].real)
        shape = len(data), len(correlations), data.shape[1]
        samples = Samples(np.empty(shape, np.complex64), np.empty(shape, np.float32))
        weight = np.ascontiguousarray(weight, np.float32)
        _gather(data, flag, weight, usable, chunk.selected, correlations, samples.data, samples.weight)
        return samples

    def read_model(self, column: str, chunk: Chunk, correlations: np.ndarray) -> np.ndarray:
        """Model visibilities (row, correlation, channel) from a column, zero where they are not finite."""
        out = np.empty((len(chunk.rows), len(correlations), len(chunk.frequencies)), np.complex64)
        _transpose(self.ms.read(column, chunk), correlations, out)
        return out


def default_column(ms: MeasurementSet, column: str | None) -> str:
    """`column` or, if that is None, DATA, saying so if there are corrected data too."""
    if column is None and ms.has("CORRECTED_DATA"):
        log.info("reading DATA; the set also has CORRECTED_DATA, which --data-column selects")
    return column or "DATA"


def weight_column(ms: MeasurementSet, band: int) -> str | None:
    """WEIGHT_SPECTRUM if the band's cells are defined and not all zero, else WEIGHT, else None for equal weights."""
    runs = ms.all_runs[ms.all_runs["band"] == band]
    picks = np.random.default_rng(0).integers(0, 1 << 31, (2, 200))
    probes = runs["row"][picks[0] % len(runs)] + picks[1] % runs["count"][picks[0] % len(runs)]
    for column in ("WEIGHT_SPECTRUM", "WEIGHT"):
        defined = ms.has(column) and all(ms.table.iscelldefined(column, int(row)) for row in probes)
        if defined and any((ms.table.getcell(column, int(row)) > 0).any() for row in probes):
            return column
    if not ms.has("WEIGHT") or not ms.table.iscelldefined("WEIGHT", int(probes[0])):
        return None
    weighted = any((ms.table.getcol("WEIGHT", int(run["row"]), int(run["count"])) > 0).any() for run in runs)
    return "WEIGHT" if weighted else None


@kernel
def _gather(
    data: np.ndarray,
    flag: np.ndarray,
    weight: np.ndarray,
    usable: np.ndarray,
    selected: np.ndarray,
    correlations: np.ndarray,
    out_data: np.ndarray,
    out_weight: np.ndarray,
) -> None:
    stride = 1 if weight.shape[1] > 1 else 0
    for row in range(len(data)):
        for k, correlation in enumerate(correlations):
            for c in range(data.shape[1]):
                value, w = data[row, c, correlation], weight[row, c * stride, correlation]
                finite = (abs(value.real) + abs(value.imag) < _HUGE) & (w > 0) & (w < np.inf)
                good = usable[row] & selected[row, c] & ~flag[row, c, correlation] & finite
                out_data[row, k, c] = value if good else 0
                out_weight[row, k, c] = w if good else 0


@kernel
def _transpose(cells: np.ndarray, correlations: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(cells)):
        for k, correlation in enumerate(correlations):
            for c in range(cells.shape[1]):
                value = cells[row, c, correlation]
                out[row, k, c] = value if abs(value.real) + abs(value.imag) < _HUGE else 0
