import numpy as np
import pytest

from psc_cli.beams.choose import make_beam
from psc_cli.beams.shaped import ShapedBeam
from psc_cli.beams.terms import parse_terms
from psc_cli.errors import UsageError
from tests.reference import C, rms

FREQUENCIES = np.array([1.2e9, 1.8e9])
EVERY = "defocus,astigmatism,coma,spherical,width"


def shaped(spec, terms):
    return ShapedBeam(
        ((make_beam(spec, "EVLA", 25.0, *FREQUENCIES, "RL"), np.array([0])),),
        1,
        np.zeros(2),
        1.0,
        parse_terms(terms),
        1.5e9,
    )


def sampled(beam, x, y, dish, derivatives=False):
    """(channel, term, direction)."""
    parts = beam.sample(
        x[None].astype("f4"), y[None].astype("f4"), beam.pose(FREQUENCIES, dish[None, None, None]), derivatives
    )
    return parts[0, :, 0, :, 0] + 1j * parts[0, :, 0, :, 1]


def test_the_beam_is_the_transform_of_the_deformed_aperture(rng):
    dish = np.array([2e-4, -3e-4, 4, -3, 2, 3, -2, 2, 0.02])
    x, y = rng.normal(0, 8e-3, (2, 32))
    u, v = np.meshgrid(*[(np.arange(400) + 0.5) / 200 - 1] * 2)
    u, v = u[np.hypot(u, v) < 1], v[np.hypot(u, v) < 1]
    r2 = u * u + v * v
    terms = [
        3**0.5 * (2 * r2 - 1),
        6**0.5 * (u * u - v * v),
        6**0.5 * 2 * u * v,
        8**0.5 * (3 * r2 - 2) * u,
        8**0.5 * (3 * r2 - 2) * v,
    ]
    path = 1e-3 * dish[2:8] @ [*terms, 5**0.5 * (6 * r2 * r2 - 6 * r2 + 1)]
    geometric = 12.5 * (np.outer(x - dish[0], u) + np.outer(y - dish[1], v)) / 1.02
    exact = [np.exp(2j * np.pi * frequency / C * (geometric - path)).mean(axis=1) for frequency in FREQUENCIES]
    np.testing.assert_allclose(sampled(shaped("airy", EVERY), x, y, dish)[:, 0], exact, atol=3e-4)


@pytest.mark.parametrize(
    ("spec", "terms"), [("airy", EVERY), ("meerkat", "coma"), ("optics:vla", "subreflector,feed_z")]
)
def test_derivatives_match_finite_differences(rng, spec, terms):
    beam, (x, y) = shaped(spec, terms), rng.normal(0, 5e-3, (2, 32))
    ranges = beam.ranges(1.5e9)
    dish = ranges * rng.normal(0, 0.05, len(ranges))
    slopes = sampled(beam, x, y, dish, True)
    for k, nudge in enumerate(np.diag(3e-3 * ranges)):
        expected = (sampled(beam, x, y, dish + nudge) - sampled(beam, x, y, dish - nudge))[:, 0] / (2 * nudge[k])
        assert rms(slopes[:, 1 + k] - expected) < 2e-3 * rms(expected)


def test_terms_are_checked():
    assert parse_terms("Width, astigmatism_45,defocus") == ("xel", "el", "defocus", "astigmatism_45", "width")
    with pytest.raises(UsageError, match="choose from defocus"):
        parse_terms("trefoil")
    with pytest.raises(UsageError, match="optics:"):
        shaped("airy", "feed").ranges(1.5e9)
