"""A sky model with its refinements built in, as a source list."""

from dataclasses import replace

import numpy as np

from psc_cli.measures import geometry
from psc_cli.sky.model import Part, Sources
from psc_cli.sky.refinement import Refinement

_TERMS = 8  # of the polynomial that stands for a spectrum that is not logarithmic
_NARROW_TERMS = 3  # the same, in a band of under 5%


def refined_list(parts: tuple[Part, ...], refinement: Refinement, low: float, high: float) -> Sources:
    """Every component, with pixels as points.

    A spectrum that its own form can no longer hold becomes a polynomial about the middle of the band, which reaches
    from `low` to `high` Hz.
    """
    if refinement.corrections:
        low = refinement.corrections.spectrum.low
        high = refinement.corrections.spectrum.high
    return Sources.joined([_refined(part, number, refinement, low, high) for number, part in enumerate(parts)])


def oriented_about(sources: Sources, phase_axes: np.ndarray) -> Sources:
    """The same Gaussians as WSClean describes them: by their shape in the (l, m) plane of `phase_axes` (3, 3).

    The columns of A are the two axes, projected on that plane. The ellipse A A^T has A's singular values as its axes.
    """
    turned = np.flatnonzero(sources.absolute & sources.shape[:, :2].any(axis=1))
    east, north = (vectors @ phase_axes[:2].T for vectors in geometry.east_and_north(sources.take(turned).vectors()))
    major, minor, angle = sources.shape[turned].T[..., None]
    along = major * (np.sin(angle) * east + np.cos(angle) * north)
    across = minor * (np.cos(angle) * east - np.sin(angle) * north)
    directions, lengths, _ = np.linalg.svd(np.stack([along, across], axis=-1))
    shape = sources.shape.copy()
    shape[turned, :2] = lengths
    shape[turned, 2] = np.arctan2(directions[:, 0, 0], directions[:, 1, 0]) % np.pi
    return replace(sources, shape=shape, absolute=np.zeros(len(sources), bool))


def _refined(part: Part, number: int, refinement: Refinement, low: float, high: float) -> Sources:
    """Each flux is multiplied by scale (f / refinement.reference_hz)^index, after any corrections are added."""
    members, scales, indices = refinement.members(number)
    scale = np.full(len(part), refinement.rest_scale)
    scale[members] = scales
    index = np.zeros(len(part))
    index[members] = indices

    corrected = part
    is_corrected = np.zeros(len(part), bool)
    terms = _TERMS if high > 1.05 * low else _NARROW_TERMS
    if corrections := refinement.corrections:
        corrected = corrections.applied(number, part)
        is_corrected[corrections.members[corrections.parts == number]] = True
        terms = max(terms, corrections.spectrum.terms)

    frequencies = np.linspace(low, high, 4 * _TERMS)
    middle = (low + high) / 2
    factor = scale * (np.append(frequencies, middle)[:, None] / refinement.reference_hz) ** index
    intensity = corrected.flux(frequencies) * factor[:-1]
    coefficients = np.polynomial.polynomial.polyfit(frequencies / middle - 1, intensity, terms - 1)
    polarised = [corrected.flux(np.array([middle]), stokes)[0] * factor[-1] for stokes in (1, 2, 3)]
    ra, dec = geometry.angles(part.vectors())
    polynomials = Sources(
        names=part.labels(),
        ra=ra,
        dec=dec,
        stokes=np.column_stack([coefficients[0], *polarised]),
        reference=np.full(len(part), middle),
        spectrum=coefficients[1:].T,
        logarithmic=np.zeros(len(part), bool),
        shape=part.ellipses(),
        absolute=part.own_north(),
    )
    if not isinstance(part, Sources):
        return polynomials

    keeps_form = (part.logarithmic | ((scale == 1) & (index == 0))) & ~is_corrected
    spectrum = np.pad(part.spectrum, [(0, 0), (0, max(0, 1 - part.spectrum.shape[1]))])
    spectrum[:, 0] += index
    at_reference = scale * (part.reference / refinement.reference_hz) ** index
    exact = replace(part, stokes=part.stokes * at_reference[:, None], spectrum=spectrum)
    if keeps_form.all():
        return exact
    both = Sources.joined([exact, replace(polynomials, rotation=part.rotation)])
    return both.take(np.arange(len(part)) + np.where(keeps_form, 0, len(part)))
