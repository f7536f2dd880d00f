"""Widths and tilts, and the adjoint, in both engines."""

from contextlib import contextmanager

import numpy as np
import pytest

from psc_cli.beams.terms import ordered
from psc_cli.engines.forward import ForwardModel
from psc_cli.measures.series import Legendre
from psc_cli.ms.dataset import open_set
from psc_cli.options import Resources
from psc_cli.running.pool import open_pool
from psc_cli.sky.corrections import Corrected
from psc_cli.sky.load import Sky
from psc_cli.sky.model import Sources
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.model import ComponentSum
from tests import builders
from tests.reference import ARCSEC, rms

TERMS = ordered(["width", "tilt_east", "tilt_north"])
SIZES = np.array([30 * ARCSEC, 30 * ARCSEC, 0.02, 0.2, 0.2])


@contextmanager
def modelled(ms, model, terms=TERMS, sky=None):
    with open_set(ms) as opened, open_pool(Resources()) as pool:
        yield ForwardModel(opened, model, pool, sky, terms), opened.chunk(opened.pieces(1 << 20)[0])


@pytest.mark.parametrize("engine", ["direct", "aproject"])
def test_widths_and_tilts_match_the_reference(ms, rng, engine):
    sky, dish = builders.random_sky(ms, rng), rng.normal(size=(9, 5)) * SIZES
    beam = builders.disturbed_beam(ms, sky, dish[:, 2], dish[:, 3:])
    expected = sky.seen_by(ms, beam=beam, offsets=dish[:, None, :2] / ARCSEC, squint=(60, -20))
    with modelled(ms, sky.model(engine=engine, squint="60,-20")) as (forward, chunk):
        found = forward.predict(chunk, dish[None, :, None, None])[:, :, 0].swapaxes(1, 2)
    assert rms(found - expected) < 2e-4 * rms(expected)
    assert rms(sky.seen_by(ms, offsets=dish[:, None, :2] / ARCSEC, squint=(60, -20)) - expected) > 0.03 * rms(expected)


@pytest.mark.parametrize(
    ("changes", "further"),
    [({}, ()), ({"engine": "aproject"}, ()), ({"sky_flux": "apparent", "smearing": True}, ()), ({}, ("defocus",))],
)
def test_every_derivative_matches_finite_differences(ms, rng, changes, further):
    sky, terms = builders.random_sky(ms, rng, radius=30), ordered(TERMS, further)
    sizes = np.insert(SIZES, 2, [3.0] * len(further))
    dish = rng.normal(size=(9, len(terms))) * sizes
    with modelled(ms, sky.model(squint="60,-20", **changes), terms) as (forward, chunk):
        slopes = forward.predict(chunk, dish[None, :, None, None], derivatives=True)
        for k, nudge in enumerate(np.diag(0.1 * sizes)):
            moved = np.outer(np.arange(9) == 4, nudge)
            ahead, behind = (
                forward.predict(chunk, (dish + own)[None, :, None, None])[:, :, 0] for own in (moved, -moved)
            )
            for end, antennas in enumerate((chunk.antenna1, chunk.antenna2)):
                expected = (ahead - behind)[antennas == 4] / (2 * nudge[k])
                assert rms(slopes[antennas == 4, :, 1 + end * len(terms) + k] - expected) < 2e-3 * rms(expected)


def random_data(rng):
    return (rng.normal(size=(144, 2, 4, 2)) @ [1, 1j]).astype(np.complex64)


def points_and_gaussians(listed):
    part = Sources.points(listed.ra, listed.dec, listed.jansky)
    part.shape[:4] = 40 * ARCSEC, 20 * ARCSEC, 0.5
    return part


@pytest.mark.parametrize("flux", ["intrinsic", "apparent"])
def test_the_flux_gradient_is_the_adjoint_of_the_prediction(ms, rng, flux):
    listed = builders.random_sky(ms, rng, radius=30)
    part = points_and_gaussians(listed)
    modes = Legendre(3, 1.4e9, 1.6e9)
    dish = rng.normal(size=(1, 9, 1, 1, 5)) * SIZES
    data = random_data(rng)
    model = listed.model(sky_flux=flux, smearing=True, squint="60,-20")
    with modelled(ms, model, sky=Sky((part,))) as (forward, chunk):
        components = ComponentSum(forward, Components(forward, 20), np.arange(20), forward.model)
        pieces = components.gradient(chunk, forward.view(chunk, dish), data).flux
    found = np.zeros((3, 20))
    for frequencies, members, values in pieces:
        found[:, members] += modes(frequencies).T @ values
    for amplitudes in rng.normal(size=(3, 3, 20)):
        sky = Sky((Corrected(part, modes, amplitudes, np.arange(20), alone=True),))
        with modelled(ms, model, sky=sky) as (forward, chunk):
            expected = np.vdot(data, forward.predict(chunk, dish)[:, :, 0].astype(complex)).real
        assert abs((found * amplitudes).sum() - expected) < 1e-5 * np.linalg.norm(found)


@pytest.mark.parametrize("flux", ["intrinsic", "apparent"])
@pytest.mark.parametrize("engine", ["direct", "aproject"])
def test_the_dish_gradient_is_the_adjoint_of_the_derivatives(ms, rng, engine, flux):
    listed = builders.random_sky(ms, rng, radius=30)
    dish = rng.normal(size=(1, 9, 1, 1, 5)) * SIZES
    data = random_data(rng)
    model = listed.model(sky_flux=flux, smearing=True, squint="60,-20", engine=engine)
    with modelled(ms, model, sky=Sky((points_and_gaussians(listed),))) as (forward, chunk):
        view = forward.view(chunk, dish)
        terms = forward.terms_of(chunk)
        found = sum(term.engine.gradient(view if term.beamed else view.unbeamed(), data).dish for term in terms)
        slopes = forward.predict(chunk, dish, derivatives=True)[:, :, 1:].astype(complex)
    assert any(term.engine.grid_bytes for term in terms) == (engine == "aproject")
    by_row = np.einsum("rhc,rhtc->rht", data.conj(), slopes).real
    expected = np.zeros((4, 9, 2, 5))
    np.add.at(expected, (chunk.time_index, chunk.antenna1), by_row[..., :5])
    np.add.at(expected, (chunk.time_index, chunk.antenna2), by_row[..., 5:])
    for term in range(5):
        assert rms((found - expected)[..., term]) < 1e-5 * rms(expected[..., term])
