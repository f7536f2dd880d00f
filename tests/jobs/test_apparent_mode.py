"""`apply --mode apparent` leaves the sky as it appears through the mean of the true beam."""

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference
from tests.reference import ARCSEC, column, rms

NOISE = 1e-4


@pytest.fixture
def track(tmp_path):
    """Six hours across the meridian, in which the dishes turn far on the sky."""
    return builders.empty_set(tmp_path / "a.ms", duration="6h", integration="30min", hour_angle=0, channels=2)


def through_the_mean_beam(ms, sky, width=1.0, squint=0.0):
    """Visibilities of the fluxes times an Airy power beam, which is averaged over the times and both hands.

    `width` is a factor on the beam's, and `squint` is the first hand's centre in xel, in arcsec at 1 GHz.
    """
    centre = column(ms, "DELAY_DIR", "FIELD")[0, 0]
    times = np.unique(column(ms, "TIME"))
    x, y = reference.dish_coordinates(sky.ra, sky.dec, centre, times, column(ms, "POSITION", "ANTENNA"))

    def apparent_flux(frequency):
        shift = squint * ARCSEC * 1e9 / frequency
        hands = [reference.airy((x - sign * shift) / width, y / width, frequency, 25) for sign in (1, -1)]
        return sky.flux(frequency) * np.mean(np.square(hands), axis=(0, 1, 2))

    return reference.visibilities(ms, sky.ra, sky.dec, apparent_flux, beam=lambda x, *_: np.ones_like(x))


def test_the_mean_beam_has_the_refined_width(track, rng):
    sky = builders.random_sky(track, rng)
    wider = builders.disturbed_beam(track, sky, widths=0.04)
    builders.observe(track, rng, sky.seen_by(track, offsets=rng.normal(0, 20, (9, 1, 2)), beam=wider), NOISE)
    solve_pointing(track, sky.model(), PointingSolve("all", refine="beam"))
    apply(track, mode="apparent")
    error = column(track, "CORRECTED_DATA") - through_the_mean_beam(track, sky, width=1.04)
    assert rms(error.real) < 2 * NOISE


def test_the_mean_beam_is_over_all_parallactic_angles(track, rng):
    sky = builders.random_sky(track, rng)
    builders.observe(track, rng, sky.seen_by(track, offsets=rng.normal(0, 20, (9, 1, 2)), squint=(300, 0)), NOISE)
    solve_pointing(track, sky.model(squint="300,0"), PointingSolve("all"))
    apply(track, mode="apparent")
    error = column(track, "CORRECTED_DATA") - through_the_mean_beam(track, sky, squint=300)
    assert rms(error.real) < 2 * NOISE
