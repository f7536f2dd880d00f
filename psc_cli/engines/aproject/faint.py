"""Which of a patch's equivalent directions are faint, in the sense of `engines.faint`.

They are those under the taper's skirt, and in the beam's far sidelobes. Whether a choice loses too much is measured
on a sample of the baselines.
"""

import numpy as np

from psc_cli.engines.aproject.gridder import Gridder
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.faint import COHERENT, LOST, WORTHWHILE
from psc_cli.engines.fringe_kernel import Rows
from psc_cli.engines.protocol import View, baselines
from psc_cli.kernels.simd import LANES

_FEWEST_SAMPLES = 1e6  # below which the trials cost more than they save


def sorted_by_brightness(gridder: Gridder, survey: Survey) -> Gridder | None:
    """That gridder without the faint directions' derivatives; None if nearly all are needed."""
    if gridder.stokes or survey.samples < _FEWEST_SAMPLES:
        return None
    view = _sampled_view(survey)
    values, slopes = _predicted(gridder, view)
    useful = _unlike(values, slopes)
    information = _products(useful, useful)
    if not np.linalg.det(information) > 0:
        return None
    beam_widths = np.hypot(*gridder.lm) / view.beam.fwhm(view.frequencies[1])
    order = np.argsort(-gridder.window / np.maximum(beam_widths, 0.5) ** 3, kind="stable")
    for count in range(4 * LANES, int(WORTHWHILE * len(order)), 2 * LANES):
        quick = gridder.with_bright(order, count)
        lost = useful - _unlike(values, _predicted(quick, view)[1])
        fractions = (
            np.linalg.eigvals(np.linalg.solve(information, _products(matrix, lost))) for matrix in (lost, useful)
        )
        if all(np.abs(values).max() < most for values, most in zip(fractions, (LOST, COHERENT), strict=True)):
            return quick
    return None


def _sampled_view(survey: Survey) -> View:
    """Some baselines of one pair of dishes at three frequencies, with nominal pointing."""
    band = survey.bands[len(survey.bands) // 2]
    beam = survey.beams[len(survey.bands) // 2].kinds()[0]
    uvw = survey.sampled_baselines()
    antennas = np.zeros(len(uvw), np.int32)
    response = np.tile([0.0, 0, 0, 1], (len(uvw), 1))
    rows = Rows(antennas, antennas, *baselines(uvw, np.zeros(len(uvw)), survey.field), response)
    frequencies = np.quantile(survey.frequencies, [0.15, 0.5, 0.85], method="nearest")
    angles = np.full((1, 1), survey.ms.middle_angle(survey.field))
    hand = (band.correlations[band.parallel[0]],)
    return View(rows, np.array([0, len(uvw)]), frequencies, np.zeros(3), angles, beam, None, hand, True, np.zeros(1))


def _predicted(gridder: Gridder, view: View) -> tuple[np.ndarray, np.ndarray]:
    """The visibilities (row, 1, channel), and their derivatives (row, 2, channel) for one dish's offset."""
    out = np.zeros((len(view.rows.delay), 1, view.terms, len(view.frequencies)), np.complex64)
    gridder.add(view, out)
    return out[:, 0, :1].astype(complex), out[:, 0, 1:3].astype(complex)


def _unlike(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The slopes, less what a gain for each channel would take up."""
    return slopes - values * (values.conj() * slopes).sum(axis=0) / np.maximum((abs(values) ** 2).sum(axis=0), 1e-300)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ric,rjc->ij", first.conj(), second).real
