"""The delay engine against the explicit sum and the direct engine, and its gradient against its prediction."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli.beams.terms import ordered
from psc_cli.engines import choose, delay, delay_plan
from psc_cli.engines.delay import DelayEngine
from psc_cli.engines.direct import DirectEngine
from psc_cli.engines.forward import ForwardModel
from psc_cli.measures.series import Legendre
from psc_cli.ms.dataset import open_set
from psc_cli.options import Resources
from psc_cli.running.pool import open_pool
from psc_cli.sky.corrections import Corrected
from psc_cli.sky.load import Sky
from psc_cli.sky.model import Sources
from tests import builders, reference
from tests.reference import ARCSEC, column, put, rms

ACCURACY = 1e-4
DISHES = 5
TIMES = 2
CHANNELS = 64
COMPONENTS = 90
BAND = {"antennas": DISHES, "duration": "20s", "channels": CHANNELS, "bandwidth": "128MHz"}
TERMS = ordered(["width", "tilt_east", "tilt_north"])
SIZES = np.array([30 * ARCSEC, 30 * ARCSEC, 0.02, 0.2, 0.2])


@pytest.fixture
def ms(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", **BAND)


@pytest.fixture
def cheap_transforms(monkeypatch):
    """So that a transform pays for a handful of components."""
    monkeypatch.setattr(delay_plan, "_FFT_COST", 1)


@pytest.fixture
def transformed(monkeypatch):
    """Each block that goes through a transform: its `members`, the `channels`, and whether that is the `adjoint`."""
    blocks = []
    calls = delay._calls

    def recorded(view, stretch, *, adjoint):
        for call in calls(view, stretch, adjoint=adjoint):
            members = call.block.components.members
            blocks.append(SimpleNamespace(members=members, channels=stretch.channels, adjoint=adjoint))
            yield call

    monkeypatch.setattr(delay, "_calls", recorded)
    return blocks


def transformed_share(blocks, components, *, adjoint=False):
    """Of all the pairs of a component and a channel."""
    is_transformed = np.zeros((components, CHANNELS), bool)
    for block in blocks:
        if block.adjoint == adjoint:
            is_transformed[block.members, block.channels] = True
    return is_transformed.mean()


@contextmanager
def modelled(ms, model, sources=None, accuracy=ACCURACY):
    """Both engines for the components that the beams act on, and a `view` of the whole set for any dish terms."""
    with open_set(ms) as opened, open_pool(Resources()) as pool:
        forward = ForwardModel(opened, model, pool, None if sources is None else Sky((sources,)), TERMS)
        chunk = opened.chunk(opened.pieces(1 << 20)[0])
        field = forward.fields[0]
        (part,) = (side.part for side in forward.sides(field, opened.bands) if side.beamed)
        survey = forward.survey(field, opened.bands)
        yield SimpleNamespace(
            part=part,
            survey=survey,
            delay=DelayEngine(part, survey, accuracy),
            direct=DirectEngine(part, field),
            view=lambda dish=None: forward.view(chunk, dish),
        )


def predicted(engine, view):
    """(row, correlation, channel)."""
    out = np.zeros((len(view.rows.delay), len(view.correlations), 1, len(view.frequencies)), np.complex64)
    engine.add(view, out)
    return out[:, :, 0].astype(complex)


def relative_error(found, expected):
    return rms(found - expected) / rms(expected)


def random_dishes(rng):
    """(time, antenna, channel, hand, term). The hands differ only in their offsets."""
    dish = rng.normal(size=(TIMES, DISHES, 1, 2, len(TERMS))) * SIZES
    dish[..., 1, 2:] = dish[..., 0, 2:]
    return dish


def random_data(rng):
    return (rng.normal(size=(TIMES * DISHES * (DISHES - 1) // 2, 2, CHANNELS, 2)) @ [1, 1j]).astype(np.complex64)


def with_gaussians(sky, rng):
    """The sky as a list, in which every other source is a Gaussian."""
    sources = Sources.points(sky.ra, sky.dec, sky.jansky, -0.7, 1.4e9)
    sources.shape[::2] = rng.uniform(0.2, 1, (len(sky.ra) // 2, 3)) * [60 * ARCSEC, 12 * ARCSEC, np.pi]
    return sources


def sky_at_the_floor(ms, rng):
    """Sources inside the beam, and a ring of those for which it falls below the floor somewhere in the band."""
    radii = np.concatenate([rng.uniform(0, 15, 30), rng.uniform(23.5, 28, 60)])
    places = radii * np.exp(2j * np.pi * rng.random(len(radii)))
    return builders.sky_at(ms, places.real, places.imag, rng.uniform(0.05, 0.5, len(radii)))


@pytest.mark.parametrize("has_screens", [False, True])
def test_without_a_beam_only_the_screens_act(ms, rng, transformed, has_screens):
    sky = builders.random_sky(ms, rng, COMPONENTS)
    with modelled(ms, sky.model()) as engines:
        view = engines.view(random_dishes(rng) if has_screens else None).unbeamed()
        found = predicted(engines.delay, view)
        exact = predicted(engines.direct, view)
    plain = sky.seen_by(ms, beam=lambda x, *_: np.ones_like(x)).swapaxes(1, 2)
    assert transformed_share(transformed, COMPONENTS) == 1
    assert relative_error(found, exact) < ACCURACY
    assert (relative_error(found, plain) > ACCURACY) == has_screens


@pytest.mark.parametrize(("layout", "descending"), [("vla-d", False), ("vla-a", False), ("vla-c", True)])
def test_offsets_and_squint_match_the_explicit_sum(tmp_path, rng, transformed, layout, descending):
    ms = builders.empty_set(tmp_path / "a.ms", layout=layout, **BAND)
    if descending:
        put(ms, "CHAN_FREQ", column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[:, ::-1].copy(), "SPECTRAL_WINDOW")
        put(ms, "CHAN_WIDTH", -column(ms, "CHAN_WIDTH", "SPECTRAL_WINDOW"), "SPECTRAL_WINDOW")
    sky = builders.random_sky(ms, rng, COMPONENTS, 30)
    dish = random_dishes(rng) * [1, 1, 0, 0, 0]
    expected = sky.seen_by(ms, offsets=dish[:, :, 0, :, :2] / ARCSEC, squint=(70, -20))
    with modelled(ms, sky.model(squint="70,-20")) as case:
        found = predicted(case.delay, case.view(dish))
    assert transformed_share(transformed, COMPONENTS) == 1
    assert relative_error(found.mT, expected) < ACCURACY


def test_widths_and_tilts_match_the_explicit_sum(ms, rng, transformed):
    sky = builders.random_sky(ms, rng, COMPONENTS)
    dish = rng.normal(size=(DISHES, 5)) * SIZES
    beam = builders.disturbed_beam(ms, sky, dish[:, 2], dish[:, 3:])
    expected = sky.seen_by(ms, beam=beam, offsets=dish[:, None, :2] / ARCSEC)
    with modelled(ms, sky.model(squint="none")) as case:
        found = predicted(case.delay, case.view(dish[None, :, None, None]))
    assert transformed_share(transformed, COMPONENTS) == 1
    assert relative_error(found.mT, expected) < ACCURACY


@pytest.mark.usefixtures("cheap_transforms")
def test_gaussians_match_the_explicit_sum(ms, rng, transformed):
    sky = builders.random_sky(ms, rng)
    sources = with_gaussians(sky, rng)
    expected = sky.seen_by(ms, shapes=sources.shape)
    with modelled(ms, sky.model(squint="none"), sources) as case:
        found = predicted(case.delay, case.view())
    assert transformed_share(transformed, 20) == 1
    assert relative_error(found.mT, expected) < ACCURACY
    assert relative_error(sky.seen_by(ms), expected) > 0.05


@pytest.mark.usefixtures("cheap_transforms")
def test_smearing_is_the_mean_of_the_explicit_sum_over_each_channel(tmp_path, rng, transformed):
    ms = builders.empty_set(tmp_path / "a.ms", layout="vla-a", **BAND | {"duration": "0.2s", "integration": "0.1s"})
    sky = builders.random_sky(ms, rng, 10)
    places, weights = np.polynomial.legendre.leggauss(6)
    expected = sum(weight / 2 * sky.seen_by(ms, detune=1e6 * own) for own, weight in zip(places, weights, strict=True))
    with modelled(ms, sky.model(squint="none", smearing=True)) as case:
        found = predicted(case.delay, case.view())
    assert transformed_share(transformed, 10) == 1
    assert relative_error(found.mT, expected) < ACCURACY
    assert relative_error(sky.seen_by(ms), expected) > 30 * ACCURACY


@pytest.mark.usefixtures("cheap_transforms")
def test_smearing_in_time_and_frequency_is_that_of_the_direct_engine(tmp_path, rng, transformed):
    ms = builders.empty_set(tmp_path / "a.ms", layout="vla-a", **BAND | {"bandwidth": "32MHz"})
    sky = builders.random_sky(ms, rng)
    with modelled(ms, sky.model(squint="70,-20", smearing=True), with_gaussians(sky, rng)) as case:
        view = case.view(random_dishes(rng))
        found = predicted(case.delay, view)
        expected = predicted(case.direct, view)
        frozen = predicted(case.direct, view._replace(rows=view.rows._replace(drift=0 * view.rows.drift)))
    assert transformed_share(transformed, 20) == 1
    assert relative_error(found, expected) < ACCURACY
    assert relative_error(frozen, expected) > 30 * ACCURACY


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 2e-5])
def test_the_error_follows_the_accuracy_that_is_asked_for(ms, rng, transformed, accuracy):
    sky = builders.random_sky(ms, rng, COMPONENTS)
    with modelled(ms, sky.model(), accuracy=accuracy) as case:
        error = relative_error(predicted(case.delay, case.view()), predicted(case.direct, case.view()))
    assert transformed_share(transformed, COMPONENTS) == 1
    assert accuracy / 100 < error < accuracy


@pytest.mark.usefixtures("cheap_transforms")
def test_components_that_cross_the_floor_are_transformed_between_their_jumps(ms, rng, transformed):
    sky = sky_at_the_floor(ms, rng)
    with modelled(ms, sky.model(sky_flux="apparent", squint="70,-20", smearing=True)) as case:
        view = case.view(random_dishes(rng))
        found = predicted(case.delay, view)
        expected = predicted(case.direct, view)
        is_lit = case.part.flux(view.frequencies) != 0
    crossing = np.flatnonzero(~is_lit.all(axis=0))
    assert len(crossing) > 10
    assert np.isin(crossing, np.concatenate([block.members for block in transformed])).mean() > 0.5
    assert relative_error(found, expected) < ACCURACY


def test_a_rough_spectrum_and_polarised_flux_are_left_to_the_direct_engine(tmp_path, rng, transformed):
    ms = builders.empty_set(tmp_path / "a.ms", correlations=4, **BAND)
    sky = builders.random_sky(ms, rng, COMPONENTS, 15)
    sources = Sources.points(sky.ra, sky.dec, sky.jansky)
    sources.stokes[:3, 1:] = rng.normal(0, 0.1, (3, 3))
    ripple = Legendre(20, 1.43e9, 1.57e9)
    coefficients = np.outer(np.arange(20) == 19, np.arange(COMPONENTS) == 7) * 0.3
    i, q, u, v = sources.stokes.T
    matrices = np.transpose([[i + v, q + 1j * u], [q - 1j * u, i - v]], (2, 0, 1))

    def brightness(frequency):
        return matrices + (ripple([frequency]) @ coefficients)[0, :, None, None] * np.eye(2)

    expected = reference.visibilities(ms, sky.ra, sky.dec, brightness)
    with modelled(
        ms, sky.model(squint="none"), Corrected(sources, ripple, coefficients, np.arange(COMPONENTS))
    ) as case:
        found = predicted(case.delay, case.view())
    members = np.concatenate([block.members for block in transformed])
    assert np.setdiff1d(np.arange(COMPONENTS), members).tolist() == [7]
    assert relative_error(found.mT, expected) < ACCURACY


@pytest.mark.usefixtures("cheap_transforms")
def test_offsets_and_tilts_may_differ_from_one_half_of_the_band_to_the_other(ms, rng, transformed):
    sky = builders.random_sky(ms, rng)
    halves = np.concatenate([random_dishes(rng), random_dishes(rng)], axis=2)
    halves[..., TERMS.index("width")] = 0.01
    with modelled(ms, sky.model()) as case:
        view = case.view(np.repeat(halves, CHANNELS // 2, axis=2))
        assert relative_error(predicted(case.delay, view), predicted(case.direct, view)) < ACCURACY
    assert transformed_share(transformed, 20) == 1


@pytest.mark.usefixtures("cheap_transforms")
@pytest.mark.parametrize("smearing", [False, True])
@pytest.mark.parametrize("flux", ["intrinsic", "apparent"])
def test_the_flux_gradient_is_the_adjoint_of_the_prediction(ms, rng, transformed, flux, smearing):
    """The other spectra differ from the engine's own by a straight line, and so jump wherever those do."""
    sky = sky_at_the_floor(ms, rng)
    sources = with_gaussians(sky, rng)
    model = sky.model(sky_flux=flux, squint="70,-20", smearing=smearing)
    dish = random_dishes(rng)
    data = random_data(rng)
    with modelled(ms, model, sources) as case:
        pieces = case.delay.gradient(case.view(dish), data).flux
    assert transformed_share(transformed, len(case.part), adjoint=True) > 0.6
    for amplitudes in rng.normal(size=(3, 2, COMPONENTS)):
        other = Corrected(sources, Legendre(2, 1.4e9, 1.6e9), amplitudes, np.arange(COMPONENTS), alone=True)
        with modelled(ms, model, other) as changed:
            visibilities = predicted(changed.direct, changed.view(dish))
        found = sum((values * changed.part.flux(nodes)[:, members]).sum() for nodes, members, values in pieces)
        assert abs(found - np.vdot(data, visibilities).real) < 3 * ACCURACY * np.linalg.norm(visibilities)


@pytest.mark.usefixtures("cheap_transforms")
@pytest.mark.parametrize(("flux", "smearing"), [("intrinsic", False), ("apparent", True)])
def test_the_dish_gradient_matches_finite_differences_and_the_direct_engine(ms, rng, transformed, flux, smearing):
    sky = sky_at_the_floor(ms, rng)
    dish = random_dishes(rng)
    data = random_data(rng)
    with modelled(ms, sky.model(sky_flux=flux, squint="70,-20", smearing=smearing), with_gaussians(sky, rng)) as case:
        found = case.delay.gradient(case.view(dish), data).dish
        expected = case.direct.gradient(case.view(dish), data).dish
        for term, is_moved in enumerate(np.eye(len(TERMS))):
            nudge = 0.1 * random_dishes(rng) * is_moved
            ahead = predicted(case.delay, case.view(dish + nudge))
            behind = predicted(case.delay, case.view(dish - nudge))
            change = (ahead - behind) / 2
            assert abs(np.vdot(found, nudge) - np.vdot(data, change).real) < 2e-3 * np.linalg.norm(change)
            assert relative_error(found[..., term], expected[..., term]) < 3 * ACCURACY
    assert transformed_share(transformed, len(case.part), adjoint=True) > 0.6


def test_it_is_chosen_only_for_many_components_and_channels(ms, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(choose, "_NEGLIGIBLE", 0.0)
    sky = builders.random_sky(ms, rng, COMPONENTS)
    model = sky.model()
    with modelled(ms, model) as case:
        assert isinstance(choose.summing_engine(case.part, case.survey, model), DelayEngine)
        assert isinstance(choose.summing_engine(case.part.take(slice(10)), case.survey, model), DirectEngine)
        assert isinstance(choose.summing_engine(case.part, case.survey, replace(model, engine="direct")), DirectEngine)
    with modelled(builders.empty_set(tmp_path / "few.ms", **BAND | {"channels": 16}), model) as case:
        assert isinstance(choose.summing_engine(case.part, case.survey, model), DirectEngine)
