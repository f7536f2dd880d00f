"""Which column holds the weights of a visibility column."""

import numpy as np

from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.tables import CASACORE

_PROBES = 200
_COMPARED = 24
_SAME = 1e-3


def weight_column(ms: MeasurementSet, band: int, column: str = "DATA") -> str | None:
    """WEIGHT_SPECTRUM if the band's cells are defined and not all zero, else WEIGHT, else None for equal weights.

    Once CASA has calibrated those, they describe CORRECTED_DATA, and DATA takes SIGMA_SPECTRUM or SIGMA.
    """
    runs = ms.all_runs[ms.all_runs["band"] == band]
    picks = np.random.default_rng(0).integers(0, 1 << 31, (2, _PROBES))
    probes = runs["row"][picks[0] % len(runs)] + picks[1] % runs["count"][picks[0] % len(runs)]
    weights = _filled(ms, "WEIGHT", probes)
    if weights and column == "DATA" and ms.has("CORRECTED_DATA"):
        sigmas = _filled(ms, "SIGMA", probes)
        return sigmas if sigmas and _are_calibrated(ms, weights, sigmas, probes[:_COMPARED]) else weights
    if weights or ms.cell("WEIGHT", probes[0]) is None:
        return weights
    weighted = any((ms.table.getcol("WEIGHT", int(run["row"]), int(run["count"])) > 0).any() for run in runs)
    return "WEIGHT" if weighted else None


def as_weights(column: str, values: np.ndarray) -> np.ndarray:
    """The weights that the cells of such a column stand for."""
    if not column.startswith("SIGMA"):
        return values
    with np.errstate(all="ignore"):
        return np.where(values > 0, values**-2.0, 0)


def _filled(ms: MeasurementSet, stem: str, probes: np.ndarray) -> str | None:
    with CASACORE:
        for column in f"{stem}_SPECTRUM", stem:
            defined = ms.has(column) and all(ms.table.iscelldefined(column, int(row)) for row in probes)
            if defined and any((ms.table.getcell(column, int(row)) > 0).any() for row in probes):
                return column
    return None


def _are_calibrated(ms: MeasurementSet, weights: str, sigmas: str, rows: np.ndarray) -> bool:
    """Other programs keep WEIGHT for DATA and neglect SIGMA, so a difference between the two is not enough.

    After `applycal`, WEIGHT x SIGMA^2 = |DATA / CORRECTED_DATA|^2. Where that is no longer so, HISTORY decides.
    """
    changes = [np.zeros(0)]
    scalings = [np.zeros(0)]
    for row in rows:
        weight, sigma, data, corrected = (ms.cell(name, row) for name in (weights, sigmas, "DATA", "CORRECTED_DATA"))
        if not (weight is None or sigma is None or data is None or corrected is None):
            with np.errstate(all="ignore"):
                change, scaling = np.broadcast_arrays(np.log(weight * sigma**2), 2 * np.log(np.abs(data / corrected)))
            changes.append(change[np.isfinite(change)])
            scalings.append(scaling[np.isfinite(change)])
    change = np.concatenate(changes)
    scaling = np.concatenate(scalings)
    if not (changed := np.abs(change) > _SAME).any():
        return False
    mismatch = np.abs(change - scaling)[changed] / np.abs(change[changed])
    if np.median(np.nan_to_num(mismatch, nan=1, posinf=1)) < 0.2:
        return True
    calibrated = False
    for step in ms.history:
        if step.program == "applycal" or (step.program == "statwt" and "data" not in step.setting("datacolumn")):
            calibrated = True
        elif step.program == "initweights" or step.takes_corrected or (step.program == "dp3" and step.makes_a_set):
            calibrated = False
    return calibrated
