import numpy as np
import pytest

from psc_cli.beams.terms import POINTING_TERMS, WIDTH, ordered
from psc_cli.engines import direct
from psc_cli.engines.antenna_kernel import Stations, find_stations
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.fringe_kernel import Rows
from psc_cli.jobs.predict import predict
from psc_cli.kinds.ionosphere import IONOSPHERE
from psc_cli.ms.dataset import open_set
from psc_cli.options import Model, Resources
from psc_cli.running.pool import open_pool
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.model import Sources
from tests import builders, reference
from tests.reference import ARCSEC, column, put, rms


def flat(x, y, frequency, diameter):
    return np.ones_like(x)


def whole(opened):
    return opened.chunk(opened.pieces(1 << 20)[0])


def forward(ms, model, offsets=None, derivatives=False):
    """(term, row, channel, correlation), for offsets (time, antenna, hand, 2) in arcsec."""
    with open_set(ms) as opened, open_pool(Resources()) as pool:
        chunk = whole(opened)
        dish = None if offsets is None else offsets[:, :, None] * ARCSEC
        return ForwardModel(opened, model, pool).predict(chunk, dish, derivatives=derivatives).transpose(2, 0, 3, 1)


@pytest.mark.parametrize("seed", range(4))
def test_random_geometries_match_the_explicit_sum(tmp_path, seed):
    rng = np.random.default_rng(seed)
    layout, dec = [("vla-a", 60), ("meerkat", -60), ("vla-c", -10), ("ska-mid", -5)][seed]
    ms = builders.empty_set(
        tmp_path / "a.ms",
        layout=layout,
        direction=f"{rng.uniform(0, 360)}deg,{dec}deg",
        hour_angle=rng.uniform(-3, 3),
        channels=[70, 3, 1, 5][seed],
        correlations=[2, 4, 1, 4][seed],
    )
    put(ms, "DELAY_DIR", column(ms, "DELAY_DIR", "FIELD") + rng.normal(0, 2e-3, 2), "FIELD")
    sky, offsets = builders.random_sky(ms, rng, [5, 400, 17, 1][seed], 40), rng.normal(0, 60, (4, 9, 2, 2))
    expected = sky.seen_by(ms, offsets=offsets, squint=(70, -20))
    assert rms(forward(ms, sky.model(squint="70,-20"), offsets)[0] - expected) < 5e-5 * rms(expected)


def test_uneven_and_descending_channels(ms, rng):
    put(ms, "CHAN_FREQ", np.array([[1.7e9, 1.65e9, 1.41e9, 1.4e9]]), "SPECTRAL_WINDOW")
    sky = builders.random_sky(ms, rng)
    expected = sky.seen_by(ms, beam=flat)
    assert rms(forward(ms, sky.model(beam="none"))[0] - expected) < 1e-6 * rms(expected)


@pytest.mark.parametrize("layout", ["vla-d", "meerkat"])
def test_polarised_gaussians(tmp_path, rng, layout):
    ms = builders.empty_set(tmp_path / "a.ms", layout=layout, correlations=4, direction="0deg,-10deg")
    points = builders.random_sky(ms, rng, 6)
    stokes, shapes = rng.normal(size=(6, 4)), rng.uniform(0, 1, (6, 3)) * [60 * ARCSEC, 20 * ARCSEC, np.pi]
    shapes[:2] = 0
    sources = Sources(
        np.array(list("abcdef")),
        points.ra,
        points.dec,
        stokes,
        np.full(6, 1e9),
        np.zeros((6, 0)),
        np.ones(6, bool),
        shapes,
    )
    (tmp_path / "sky.txt").write_text(format_bbs(sources))
    i, q, u, v = stokes.T
    matrix = (
        [[i + v, q + 1j * u], [q - 1j * u, i - v]] if layout == "vla-d" else [[i + q, u + 1j * v], [u - 1j * v, i - q]]
    )
    brightness = np.transpose(matrix, (2, 0, 1))
    expected = reference.visibilities(ms, points.ra, points.dec, lambda _: brightness, shapes=shapes, squint=(50, 9))
    assert rms(forward(ms, points.model(squint="50,9"))[0] - expected) < 1e-5 * rms(expected)


def test_derivatives_match_finite_differences(ms, rng):
    sky, offsets = builders.random_sky(ms, rng), rng.normal(0, 60, (1, 9, 1, 2))
    terms = forward(ms, sky.model(), offsets, derivatives=True) * ARCSEC
    for axis in 0, 1:
        nudge = np.zeros_like(offsets)
        nudge[0, 4, 0, axis] = 0.5
        expected = sky.seen_by(ms, offsets=offsets + nudge) - sky.seen_by(ms, offsets=offsets - nudge)
        first, second = ((column(ms, name) == 4)[:, None, None] for name in ("ANTENNA1", "ANTENNA2"))
        assert rms(first * terms[1 + axis] + second * terms[3 + axis] - expected) < 1e-4 * rms(expected)


def test_smearing_is_the_mean_over_the_channel_and_the_integration(tmp_path, rng):
    settings = {"layout": "vla-a", "antennas": 6, "duration": "120s", "channels": 2, "bandwidth": "12MHz"}
    ms = builders.empty_set(tmp_path / "a.ms", integration="120s", **settings)
    fine = builders.empty_set(tmp_path / "b.ms", integration="4s", **settings | {"channels": 60})
    put(ms, "UVW", column(fine, "UVW").reshape(30, -1, 3).mean(axis=0))
    sky = builders.random_sky(ms, rng, 5, 10)
    expected = sky.seen_by(fine, beam=flat).reshape(30, -1, 2, 30, 2).mean(axis=(0, 3))
    assert rms(forward(ms, sky.model(beam="none"))[0] - expected) > 0.1 * rms(expected)
    assert rms(forward(ms, sky.model(beam="none", smearing=True))[0] - expected) < 4e-3 * rms(expected)


def test_apparent_fluxes_come_back_as_given_inside_and_outside_the_beam(ms):
    for east in 12.0, 34.0:  # the second lies in the first null
        sky = builders.sky_at(ms, [east], [0.0], [2.0])
        expected = sky.seen_by(ms, beam=flat)
        assert rms(forward(ms, sky.model(sky_flux="apparent"))[0] - expected) < 1e-4 * rms(expected)
        slopes = forward(ms, sky.model(sky_flux="apparent"), np.zeros((1, 9, 1, 2)), derivatives=True)[1:]
        assert slopes.any() == (east == 12)


def test_a_source_behind_the_dish_is_not_seen(ms):
    (ms.parent / "far.txt").write_text("Format = Name, Ra, Dec, I\nfar, 20:13:59.0, -45.44.30, 1000")
    assert not forward(ms, Model(sky=(str(ms.parent / "far.txt"),))).any()


def test_antennas_may_have_beams_of_their_own(ms, rng):
    sky = builders.random_sky(ms, rng)
    predict(ms, sky.model(antenna_beams={"ea0*": "airy:18m"}))
    put(ms, "DISH_DIAMETER", np.array([18.0] * 3 + [25.0] * 6), "ANTENNA")
    assert rms(column(ms, "MODEL_DATA") - sky.seen_by(ms)) < 1e-5


def spied(monkeypatch, name):
    calls, kernel = [], getattr(direct, name)
    monkeypatch.setattr(direct, name, lambda *arguments: (calls.append(name), kernel(*arguments)))
    return calls


@pytest.mark.parametrize("seed", range(6))
def test_the_matrix_product_is_the_sum_baseline_by_baseline(tmp_path, seed, monkeypatch):
    """With every term, rows that are missing, shuffled or reversed, and beams that are real or complex."""
    rng, count = np.random.default_rng(seed), 5 + seed
    ms = builders.empty_set(tmp_path / "a.ms", antennas=count, channels=[3, 20][seed % 2], correlations=4)
    reverse, ends = rng.random(len(column(ms, "TIME"))) < 0.3, [column(ms, f"ANTENNA{end}") for end in (1, 2)]
    put(ms, "UVW", column(ms, "UVW") * np.where(reverse, -1, 1)[:, None])
    put(ms, "ANTENNA1", np.where(reverse, *ends[::-1]))
    put(ms, "ANTENNA2", np.where(reverse, *ends))
    kept = rng.permutation(np.flatnonzero((ends[0] != 2) & (ends[1] != 2) & (rng.random(len(reverse)) < 0.95)))
    ms = builders.reorder(ms, kept[np.argsort(column(ms, "TIME")[kept], kind="stable")])
    terms = ordered(
        POINTING_TERMS, [(), (WIDTH, *IONOSPHERE.term_names), ("defocus", *IONOSPHERE.term_names)][seed % 3]
    )
    dish = rng.normal(size=(4, count, 1, 1, len(terms))) * ([2e-4, 2e-4] + [0.02] * (len(terms) - 2))
    sky, found, calls = builders.random_sky(ms, rng, 37), [], spied(monkeypatch, "sum_antennas")
    adjoint_calls = spied(monkeypatch, "matrix_gradient")
    for tolerance in direct._FRINGE_TOLERANCE, 0:
        monkeypatch.setattr(direct, "_FRINGE_TOLERANCE", tolerance)
        with open_set(ms) as opened, open_pool(Resources()) as pool:
            model, chunk = ForwardModel(opened, sky.model(squint="70,9"), pool, terms=terms), whole(opened)
            values = model.predict(chunk, dish, derivatives=True)
            data = np.random.default_rng(0).normal(size=(*values[:, :, 0].shape, 2)).astype("f4").view("c8")[..., 0]
            engine = direct.DirectEngine(model.sky.parts[0], opened.fields[0])
            view = model.view(chunk, dish)
            gradient = engine.gradient(view, data)
            (by_flux,) = gradient.flux
            (by_flux_alone,) = engine.flux_gradient(direct.PreparedView(view), data)
            found.append((values, gradient.dish, by_flux.values, by_flux_alone.values))
        assert bool(calls) == bool(adjoint_calls) == bool(tolerance)
        calls.clear()
        adjoint_calls.clear()
    (ours, our_dish, *our_fluxes), (theirs, their_dish, their_flux, their_flux_alone) = found
    assert all(rms((ours - theirs)[:, :, k]) < 3e-6 * rms(theirs[:, :, k]) for k in range(1 + 2 * len(terms)))
    for term in range(len(terms)):
        assert rms((our_dish - their_dish)[..., term]) < 3e-6 * rms(their_dish[..., term])
    for by_flux in *our_fluxes, their_flux_alone:
        assert rms(by_flux - their_flux) < 3e-6 * rms(their_flux)


def test_uvw_that_do_not_close_are_taken_as_they_are(ms, rng, monkeypatch):
    """As after averaging with flags. Here, only at the last time."""
    uvw, calls = column(ms, "UVW"), spied(monkeypatch, "sum_directions")
    uvw[-5] += 0.05
    put(ms, "UVW", uvw)
    sky = builders.random_sky(ms, rng)
    expected = sky.seen_by(ms, beam=flat)
    assert rms(forward(ms, sky.model(beam="none"))[0] - expected) < 1e-6 * rms(expected)
    assert len(calls) == 1


def test_subarrays_each_have_their_own_origin():
    first, second = np.array([[3, 0, 5, 1, 4], [4, 1, 5, 2, 6]], np.int32)
    places = np.random.default_rng(0).normal(size=(8, 3))
    rows = Rows(first, second, places[first] - places[second], np.zeros((5, 3)), np.zeros((5, 4)))
    found = Stations(np.empty(8, int), np.full(8, -1), np.empty((8, 3)))
    count, error = find_stations(rows, 0, 5, found)
    assert sorted(found.members[:count]) == list(range(7)) and error < 1e-15
    np.testing.assert_allclose(found.delay[found.place[first]] - found.delay[found.place[second]], rows.delay)
