"""What a model of apparent fluxes has absorbed of the data that it was made from."""

from dataclasses import replace

import numpy as np

from psc_cli import log
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.joint.parameters import ABSORBED

_DECORRELATION = 0.05  # the most by which a model and its data may differ in flux scale, and still count as calibrated


def with_absorbed_offset(dish: Layer, fwhm: float) -> Layer:
    """The errors widened by the array's mean offset on the sky, which such a model holds and no fit against it shows.

    It is taken to be as large as what is left of the mean offset, plus what the dishes' scatter would give their mean.
    """
    good = ~dish.flag.max(axis=2)
    counts, values = good.sum(axis=1), np.where(good[..., None], dish.value[..., :2].mean(axis=2), 0)
    if not counts.any() or dish.common_error is None:
        return dish
    values, good, counts = values[counts > 0], good[counts > 0], counts[counts > 0, None]
    means = values.sum(axis=1) / counts
    scatter = ((values - means[:, None]) ** 2 * good[..., None]).sum(axis=1) / counts**2
    added = np.zeros(dish.value.shape[-1])
    added[:2] = min(np.sqrt(np.mean(means**2 + scatter)), ABSORBED * fwhm)
    return replace(dish, error=np.hypot(dish.error, added), common_error=np.hypot(dish.common_error, added))


def on_the_datas_scale(solutions: Solutions, within: float = _DECORRELATION) -> Solutions:
    """Move the geometric mean of the gains' amplitudes into any refined fluxes, if its square is `within` that of 1.

    A model made from data with phase errors comes out a few percent faint, and gains would pass that on to the data.
    A larger difference means that the data are not on a flux scale yet, and they then take the model's.
    """
    gains, refinement = solutions.gains, solutions.refinement
    if gains is None or gains.flag.all():
        return solutions
    amplitude = float(np.exp(np.log(np.abs(gains.value[~gains.flag])).mean()))
    if abs(np.log(amplitude**2)) > within:
        log.info("the data are %.3g times as bright as the model, and take the model's flux scale", amplitude**2)
        return solutions
    gains = replace(gains, value=gains.value / amplitude, error=gains.error / amplitude)
    return replace(solutions, gains=gains, refinement=refinement and refinement.times(amplitude**2))
