"""The frequencies at which a model's spectra can be believed. Files do not say which band they were fitted in."""

import numpy as np

from psc_cli.sky.model import Part, Sources
from psc_cli.sky.pixels import Pixels
from psc_cli.sky.spectra import Sampled, Taylor

_REACH = 0.5  # of the middle frequency, either way: that of a band whose top is three times its bottom
_STEEPEST = 4.0  # a spectral index that no whole field has
_SAMPLE = 2000


def reference_frequency(part: Part) -> float | None:
    """The middle of the band that a polynomial or an image was made in; None for spectra that hold anywhere."""
    if isinstance(part, Sources):
        fitted = ~part.logarithmic & part.spectrum.any(axis=1)
        return float(np.median(part.reference[fitted])) if fitted.any() else None
    weights = part.weights if isinstance(part, Pixels) else None
    if isinstance(weights, Sampled):
        return (weights.frequencies[0] + weights.frequencies[-1]) / 2
    return weights.reference if isinstance(weights, Taylor) and weights.reference > 1 else None


def misfit(part: Part, low: float, high: float) -> str | None:
    """Why the part's spectra cannot be believed from `low` to `high` Hz, if so."""
    middle = reference_frequency(part)
    edges = np.array([low, high])
    sampled = part.weights.frequencies if isinstance(part, Pixels) and isinstance(part.weights, Sampled) else ()
    if middle and np.abs(edges - middle).max() > max(_REACH * middle, np.ptp(sampled or [0])):
        return f"were made around {middle / 1e6:.0f} MHz"
    if isinstance(part, Sources) and not middle and part.spectrum[:, 1:].any():
        middle = float(np.median(part.reference))
    if not middle:
        return None
    near, *far = np.abs(part.take(slice(0, None, 1 + len(part) // _SAMPLE)).flux(np.append(middle, edges))).sum(axis=1)
    wild = np.array(far) > near * 2 * np.exp(_STEEPEST * np.abs(np.log(edges / middle)))
    return f"grow {max(far) / near:.0f} times from {middle / 1e6:.0f} MHz" if near and wild.any() else None
