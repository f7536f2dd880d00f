"""How far the linear model has misled a fit, measured on one of the interval's integrations.

The trust region's bound is for a lone source. Over many, the errors of second order mostly cancel in the offsets, and
the bound would ask for a prediction of all the data that changes nothing.
"""

import numpy as np

from psc_cli.solve.fitting.equations import State
from psc_cli.solve.fitting.fit import Fit
from psc_cli.solve.fitting.sweep import Sweep

_LEAST_SHARE = 0.3  # of the information on a parameter that the average integration has


def linearisation_bias(fit: Fit) -> np.ndarray:
    """By how much each dish parameter (m,) would move if the model were predicted afresh; infinite if unknown.

    It is the change in the Gauss-Newton step, in which the noise cancels.
    """
    shared = fit.state.shared
    points = fit.sweep.points
    parts = fit.parts.one_integration()
    if parts is None:
        return np.full(len(shared), np.inf)
    linear, exact = (
        Fit.at(parts, Sweep(where, None, None), State(np.zeros(0), shared), fit.widths).totals
        for where in (points, points._replace(about=shared))
    )
    parts.close()
    count = fit.parts.interval.integrations
    matrix = count * linear.matrix + np.diag(fit.variance / 2 / fit.widths**2)
    bias = parts.pool.call(lambda: np.linalg.solve(matrix, count * (exact.slope - linear.slope)))
    is_typical = count * linear.matrix.diagonal() >= _LEAST_SHARE * fit.totals.matrix.diagonal()
    return np.where(is_typical, np.abs(bias), np.inf)
