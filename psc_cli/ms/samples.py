"""Visibilities with their weights, in the order that the kernels use: (row, correlation, channel)."""

from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.kernels.jit import kernel
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.repeats import repeated_rows
from psc_cli.ms.subtables.metadata import Band
from psc_cli.ms.weights import as_weights, weight_column

_HUGE = 1e18  # the square of anything larger overflows
_PROBES = 200


class Samples(NamedTuple):
    """Data and weight are zero in autocorrelations, duplicate rows, `dropouts`, and what is flagged or not finite."""

    data: np.ndarray
    weight: np.ndarray


class SampleReader:
    """Reads one visibility column with its flags and weights."""

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        ms.require(column)
        self.ms = ms
        self.column = column
        self.weights = {band.id: weight_column(ms, band.id, column) for band in ms.bands}
        self.repeated = repeated_rows(ms, column)
        self.is_blank = is_blank(ms, column)
        if None in self.weights.values():
            log.warning("the weights of %s are all zero or missing: using equal weights", ms.path)
        if any(name and name.startswith("SIGMA") for name in self.weights.values()):
            log.info("weighting DATA by SIGMA, since CASA has made WEIGHT describe CORRECTED_DATA")

    def read(self, chunk: Chunk, correlations: np.ndarray) -> Samples:
        """The samples of `correlations`, given as indices into the band's."""
        ms = self.ms
        source = self.weights[chunk.band.id]
        data = ms.read(self.column, chunk)
        flag = ms.read("FLAG", chunk, bool)
        usable = ms.usable_rows(chunk)
        if len(self.repeated):
            usable &= self.repeated[np.searchsorted(self.repeated[:-1], chunk.rows)] != chunk.rows
        with ms.cells(chunk.rows) as (table, span):
            if source and source.endswith("SPECTRUM"):
                weight = ms.read(source, chunk, np.float32)
            else:
                weight = table.getcol(source, *span)[:, None] if source else np.ones_like(data[:, :1].real)
        shape = len(data), len(correlations), data.shape[1]
        samples = Samples(np.empty(shape, np.complex64), np.empty(shape, np.float32))
        weight = np.ascontiguousarray(as_weights(source or "", weight), np.float32)
        parallel = chunk.band.parallel[: 0 if self.is_blank else None]
        _gather(data, flag, weight, usable, chunk.selected, correlations, parallel, *samples)
        return samples

    def read_model(self, column: str, chunk: Chunk, correlations: np.ndarray) -> np.ndarray:
        """Model visibilities (row, correlation, channel) from a column, zero where they are not finite."""
        out = np.empty((len(chunk.rows), len(correlations), len(chunk.frequencies)), np.complex64)
        _transpose(self.ms.read(column, chunk), correlations, out)
        return out


def is_blank(ms: MeasurementSet, column: str) -> bool:
    """Whether a column is zero throughout, as in a set that is yet to be filled. It then has no `dropouts`."""
    rows = np.random.default_rng(0).integers(ms.table.nrows(), size=_PROBES)
    return not any(np.any(ms.cell(column, row)) for row in rows)


def dropouts(cells: np.ndarray, band: Band) -> np.ndarray:
    """Which cells (row, channel, correlation) are zeros that a correlator wrote for want of data.

    A cross hand is truly zero in a model, so it counts only beside a parallel hand that is zero too.
    """
    zero = cells == 0
    return zero & zero[..., band.parallel].any(axis=-1, keepdims=True)


@kernel
def _gather(
    data: np.ndarray,
    flag: np.ndarray,
    weight: np.ndarray,
    usable: np.ndarray,
    selected: np.ndarray,
    correlations: np.ndarray,
    parallel: np.ndarray,
    out_data: np.ndarray,
    out_weight: np.ndarray,
) -> None:
    stride = 1 if weight.shape[1] > 1 else 0
    for row in range(len(data)):
        for k, correlation in enumerate(correlations):
            for c in range(data.shape[1]):
                value = data[row, c, correlation]
                w = weight[row, c * stride, correlation]
                finite = (abs(value.real) + abs(value.imag) < _HUGE) & (w > 0) & (w < np.inf)
                good = usable[row] & selected[row, c] & ~flag[row, c, correlation] & finite
                if value == 0 and len(parallel):
                    good &= (data[row, c, parallel[0]] != 0) & (data[row, c, parallel[-1]] != 0)
                out_data[row, k, c] = value if good else 0
                out_weight[row, k, c] = w if good else 0


@kernel
def _transpose(cells: np.ndarray, correlations: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(cells)):
        for k, correlation in enumerate(correlations):
            for c in range(cells.shape[1]):
                value = cells[row, c, correlation]
                out[row, k, c] = value if abs(value.real) + abs(value.imag) < _HUGE else 0
