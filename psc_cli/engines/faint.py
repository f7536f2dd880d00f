"""Which components are so faint that a solve needs no derivatives of them, and need predict them only once.

Leaving out derivatives with a fraction f of the information moves the offsets by sqrt(f) of their uncertainty. If the
faint components also make up a fraction c of the bright ones' signal, as an imager's do, the uncertainty errs by c.
"""

import numpy as np

from psc_cli.engines.aproject.survey import Survey
from psc_cli.measures import geometry
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.sky.model import Part

LOST = 0.003  # the most that f may be
COHERENT = 0.015  # the most that c may be
_FEWEST = 200  # components
_MOST = 100_000
WORTHWHILE = 0.6  # the largest fraction of them that may be bright
_ABSORBED = 2  # sources: the gains take up the strongest one's signal, and the next tells only one axis
_BATCH = 1024


def bright_members(parts: list[Part], survey: Survey) -> list[np.ndarray] | None:
    """A mask for each of the parts that the beams act on; None if nearly all the components are needed."""
    counts = list(map(len, parts))
    if not _FEWEST < sum(counts) < _MOST:
        return None
    frequency = np.median(survey.frequencies, keepdims=True)
    beam = survey.beams[len(survey.beams) // 2]
    vectors = np.concatenate([part.vectors() for part in parts])
    l, m = survey.field.pointing_axes[:2] @ vectors.T
    x, y = geometry.dish_frame(l, m, survey.ms.middle_angle(survey.field))
    frequencies = np.quantile(survey.frequencies, [0.15, 0.5, 0.85])
    voltages = beam.voltages(x, y, frequencies, derivatives=True)[:, 0]
    flux = np.concatenate([part.flux(frequencies) for part in parts], axis=1)
    slopes = np.sign(flux[1]) * np.sqrt(
        ((flux[:, None] * np.abs(voltages[:, :1] * voltages[:, 1:])) ** 2).sum(axis=(0, 1))
    )
    order = np.argsort(-np.abs(slopes), kind="stable")
    most = int(WORTHWHILE * len(order))
    waves = survey.sampled_baselines() @ survey.field.phase_axes * (frequency / LIGHT_SPEED)
    count = _needed(vectors[order], slopes[order], waves, most, beam.fwhm(float(frequency[0])) / 20)
    return None if count is None else np.split(np.isin(np.arange(len(order)), order[:count]), np.cumsum(counts)[:-1])


def _needed(vectors: np.ndarray, slopes: np.ndarray, waves: np.ndarray, most: int, radius: float) -> int | None:
    """How many of the components, strongest first, must be bright; `waves` (baseline, 3) are in wavelengths."""
    informative = np.ones(len(slopes), bool)
    for _ in range(_ABSORBED):
        informative &= vectors @ vectors[informative.argmax()] < np.cos(radius)

    def signals(some: slice) -> np.ndarray:
        return slopes[some] * np.exp(2j * np.pi * (waves @ (vectors[some] - vectors[0]).T))

    whole, useful = np.zeros((2, len(waves)), complex)
    for some in (slice(start, start + _BATCH) for start in range(0, len(slopes), _BATCH)):
        batch_signals = signals(some)
        whole = whole + batch_signals.sum(axis=1)
        useful = useful + batch_signals[:, informative[some]].sum(axis=1)
    faint = whole[:, None]
    for start in range(0, most, _BATCH):
        faint = faint[:, -1:] - np.cumsum(signals(slice(start, min(start + _BATCH, most))), axis=1)
        enough = (np.abs(faint) ** 2).sum(axis=0) < LOST * np.vdot(useful, useful).real
        for signal in whole, useful:
            enough &= np.abs((signal.conj() @ faint).real) < COHERENT * np.vdot(signal, signal).real
        if enough.any():
            return start + int(enough.argmax()) + 1
    return None
