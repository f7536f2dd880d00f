"""The terms of katpoint's pointing model, which are those of the VLBI Field System for an alt-az mount.

With azimuth A from north through east, and elevation E, the model adds this to a commanded direction:

    dA = P1 + P3 tan E - P4 sec E + P5 sin A tan E - P6 cos A tan E + P12 A + P13 cos A + P14 sin A
         + P17 cos 2A + P18 sin 2A
    dE = P5 cos A + P6 sin A + P7 + P8 cos E + P9 E + P11 sin E + P15 cos 2A + P16 sin 2A + P19 cos 8E + P20 sin 8E
         + P21 cos A + P22 sin A

On the sky, the cross-elevation offset is dA cos E.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, sin

from psc_cli.errors import UsageError

COUNT = 22  # of the numbers in a whole model
SCALE_FACTORS = "P9", "P12"  # radians for each radian. All the others are angles

_SKY_ELEVATIONS = np.radians([20, 80])  # where dishes usually observe


class ModelTerm(NamedTuple):
    """`offsets(A, E)` gives the cross-elevation and the elevation offset for a term of 1, from radians."""

    meaning: str
    offsets: Callable[[np.ndarray, np.ndarray], tuple[Any, Any]]


TERMS = {
    "P1": ModelTerm("azimuth encoder offset", lambda a, e: (cos(e), 0)),
    "P3": ModelTerm("skew between the axes", lambda a, e: (sin(e), 0)),
    "P4": ModelTerm("collimation error", lambda a, e: (-1, 0)),
    "P5": ModelTerm("tilt towards north", lambda a, e: (sin(a) * sin(e), cos(a))),
    "P6": ModelTerm("tilt towards east", lambda a, e: (-cos(a) * sin(e), sin(a))),
    "P7": ModelTerm("elevation encoder offset", lambda a, e: (0, 1)),
    "P8": ModelTerm("sag under gravity", lambda a, e: (0, cos(e))),
    "P9": ModelTerm("elevation scale, per radian", lambda a, e: (0, e)),
    "P11": ModelTerm("asymmetric sag", lambda a, e: (0, sin(e))),
    "P13": ModelTerm("azimuth centring, cos A", lambda a, e: (cos(a) * cos(e), 0)),
    "P14": ModelTerm("azimuth centring, sin A", lambda a, e: (sin(a) * cos(e), 0)),
    "P15": ModelTerm("elevation nod, cos 2A", lambda a, e: (0, cos(2 * a))),
    "P16": ModelTerm("elevation nod, sin 2A", lambda a, e: (0, sin(2 * a))),
    "P17": ModelTerm("azimuth encoder tilt, cos 2A", lambda a, e: (cos(2 * a) * cos(e), 0)),
    "P18": ModelTerm("azimuth encoder tilt, sin 2A", lambda a, e: (sin(2 * a) * cos(e), 0)),
    "P19": ModelTerm("elevation encoder ripple, cos 8E", lambda a, e: (0, cos(8 * e))),
    "P20": ModelTerm("elevation encoder ripple, sin 8E", lambda a, e: (0, sin(8 * e))),
    "P21": ModelTerm("elevation nod, cos A", lambda a, e: (0, cos(a))),
    "P22": ModelTerm("elevation nod, sin A", lambda a, e: (0, sin(a))),
}
_REFUSED = {
    "P2": "katpoint does not use it",
    "P10": "katpoint does not use it",
    "P12": "it depends on the turn of the cable wrap, which the offsets do not record",
}


def parse_model_terms(text: str) -> tuple[str, ...]:
    """The names in a list such as `P1,P3`, in katpoint's order."""
    named = {word.strip().upper() for word in text.split(",") if word.strip()}
    for name, reason in _REFUSED.items():
        if name in named:
            raise UsageError(f"{name} cannot be fitted, because {reason}: leave it out of --terms")
    if not named or not named <= TERMS.keys():
        raise UsageError(f"cannot read --terms '{text}': give a list of {', '.join(TERMS)}")
    return tuple(name for name in TERMS if name in named)


def design_matrix(terms: Sequence[str], azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """(direction, axis, term): the offsets on the sky for a value of 1 in each term. Angles are radians."""
    matrix = np.zeros((len(azimuth), 2, len(terms)))
    for column, name in enumerate(terms):
        for axis, offset in enumerate(TERMS[name].offsets(azimuth, elevation)):
            matrix[:, axis, column] = offset
    return matrix


def sky_metric(terms: Sequence[str]) -> np.ndarray:
    """M (term, term), such that p^T M p is the mean square of a model's offsets, over the sky from 20 to 80 degrees."""
    lowest, highest = sin(_SKY_ELEVATIONS)
    heights = np.linspace(lowest, highest, 25)  # equal steps in sin E are equal areas
    azimuth, elevation = np.meshgrid(np.radians(np.arange(0, 360, 10)), np.arcsin(heights))
    matrix = design_matrix(terms, azimuth.ravel(), elevation.ravel())
    return np.einsum("dai,daj->ij", matrix, matrix) / len(matrix)
