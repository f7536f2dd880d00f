"""`--refine dishes`, `ionosphere` and `baselines`, and what the other commands make of them."""

import json

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.options import PointingSolve
from psc_cli.solutions.table import read_solutions
from tests import builders, reference
from tests.reference import column, put, rms

NOISE = 1e-3


@pytest.fixture
def track(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", antennas=12, duration="120s", scans=6, scan_gap="1h", hour_angle=0)


def residual(ms):
    apply(ms, mode="residual")
    return rms(column(ms, "CORRECTED_DATA").real) / NOISE


@pytest.mark.parametrize(
    "settings", [{}, {"per_pol": True}, {"solbw": "100MHz"}, {"smooth": True}, {"tie_antennas": True}]
)
def test_widths_and_tilts_come_back(track, rng, settings):
    sky, widths = builders.random_sky(track, rng), rng.normal(0, 0.01, 12)
    widths, tilts = widths - widths.mean(), rng.normal(0, 0.05, (6, 12, 2))
    beam = builders.disturbed_beam(track, sky, 1.01 * (1 + widths) - 1, np.repeat(tilts, 2, axis=0))
    clean = sky.seen_by(track, beam=beam, offsets=[15, -10])
    builders.observe(track, rng, reference.with_gains(track, clean, builders.random_gains(rng, 1, 12, 2)), NOISE)
    result = solve_pointing(track, sky.model(), PointingSolve("scan", refine="dishes,ionosphere", **settings))
    assert abs(result.refinement.beam_scale - 1.01) < 4 * result.refinement.beam_scale_error < 0.002
    dish = read_solutions(track / "PSC_POINTING").dish
    value, error = (own.reshape(6, -1, 12, own.shape[2], 5)[:, 0, :, 0] for own in (dish.value, dish.error))
    assert 0.4 < rms((value[0, :, 2] - widths) / error[0, :, 2]) < 1.6 and error[..., 2].max() < 0.001
    missed = value[..., 3:] - tilts
    assert rms(missed - missed.mean(axis=1, keepdims=True)) < 0.006
    solved, errors, _ = builders.offsets(track)
    assert rms((solved - [15, -10]) / errors) < 1.5
    assert residual(track) < 1.15
    assert 0.6 < next(prior.size for prior in result.priors if prior.kind == "dishes") / (100 * widths.std()) < 1.5


def test_apparent_fluxes_stay_as_they_are_under_a_wider_beam(track, rng):
    sky, true = builders.random_sky(track, rng, radius=12), rng.normal(0, 60, (12, 1, 2))
    l, m, _ = reference.cosines(sky.ra, sky.dec, *column(track, "DELAY_DIR", "FIELD")[0, 0])
    flux = lambda f: sky.flux(f) / reference.airy(l / 1.02, m / 1.02, f, 25) ** 2  # noqa: E731
    clean = reference.visibilities(
        track, sky.ra, sky.dec, flux, beam=builders.disturbed_beam(track, sky, 0.02), offsets=true
    )
    builders.observe(track, rng, clean, NOISE / 30)
    found = solve_pointing(track, sky.model(sky_flux="apparent"), PointingSolve("scan", refine="dishes")).refinement
    assert abs(found.beam_scale - 1.02) < 4 * found.beam_scale_error < 0.02
    assert residual(track) < 0.05


def test_the_width_does_not_trade_against_the_size_of_the_offsets(tmp_path, rng):
    """Sources at one radius in one channel show only the product of an offset and the beam's slope."""
    ms = builders.empty_set(tmp_path / "a.ms", antennas=20, duration="60s", scans=10, scan_gap="40min", channels=1)
    turns, true = 11 * np.exp(2j * np.pi * (np.arange(5) + rng.random(5) / 3) / 5), rng.normal(0, 30, (10, 20, 2))
    sky = builders.sky_at(ms, turns.real, turns.imag, rng.uniform(0.5, 1, 5))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, :, None]), 5 * NOISE)
    result = solve_pointing(ms, sky.model(), PointingSolve("scan", refine="sky,dishes", smooth=True))
    assert abs(result.refinement.beam_scale - 1) < 0.002 and result.refinement.beam_scale_error > 0.005


def test_an_imagers_intrinsic_fluxes_appear_the_same_under_a_wider_beam(track, rng):
    sky = builders.random_sky(track, rng, radius=12)
    l, m, _ = reference.cosines(sky.ra, sky.dec, *column(track, "DELAY_DIR", "FIELD")[0, 0])
    flux = lambda f: sky.flux(f) * (reference.airy(l, m, f, 25) / reference.airy(l / 1.02, m / 1.02, f, 25)) ** 2  # noqa: E731
    beam, true = builders.disturbed_beam(track, sky, 0.02), rng.normal(0, 60, (12, 1, 2))
    builders.observe(track, rng, reference.visibilities(track, sky.ra, sky.dec, flux, beam=beam, offsets=true), 1e-5)
    found = solve_pointing(track, sky.model(), PointingSolve("scan", refine="flux,dishes")).refinement
    assert abs(found.beam_scale - 1.02) < 0.003
    assert max(abs(source.scale - 1) for source in found.sources) < 0.003
    assert residual(track) < 0.02


def test_a_flagged_dish_is_nominal_in_the_solve_as_in_apply(track, rng):
    sky, true = builders.random_sky(track, rng), np.zeros((12, 1, 2))
    builders.observe(
        track,
        rng,
        sky.seen_by(track, beam=builders.disturbed_beam(track, sky, rng.normal(0, 0.02, 12)), offsets=true),
        NOISE,
    )
    put(track, "WEIGHT", column(track, "WEIGHT") * np.where(column(track, "ANTENNA1") == 0, 0.01, 1)[:, None])
    noisy = (column(track, "ANTENNA1") == 0)[:, None, None] * (rng.normal(size=(792, 4, 2, 2)) @ [1, 1j])
    put(track, "DATA", column(track, "DATA") + 10 * NOISE * noisy)
    result = solve_pointing(
        track, sky.model(), PointingSolve("scan", refine="dishes", max_error="1arcsec", robust=False)
    )
    assert builders.offsets(track)[2].reshape(6, 12).tolist() == [[True] + [False] * 11] * 6
    predict(track, sky.model(), pointing="PSC_POINTING", gains=["PSC_POINTING"])
    misfit = (
        column(track, "WEIGHT")[:, None] * abs(column(track, "DATA") - column(track, "MODEL_DATA")) ** 2
    ).mean() / 2
    assert misfit == pytest.approx(result.chi2_after, rel=0.05)


@pytest.fixture
def unclosed(track, rng):
    """Closure errors, some so large that they make outliers, in a set with some baselines the other way round."""
    first, second, uvw = (column(track, name) for name in ("ANTENNA1", "ANTENNA2", "UVW"))
    swap = rng.random(len(first)) < 0.3
    put(track, "ANTENNA1", np.where(swap, second, first))
    put(track, "ANTENNA2", np.where(swap, first, second))
    put(track, "UVW", uvw * np.where(swap, -1, 1)[:, None])
    sky = builders.sky_at(track, [0.0, 11, -8, 2, -9], [0.0, 3, 9, -12, -6], [5.0, 0.4, 0.3, 0.3, 0.2])
    logs = (rng.normal(0, 0.01, (12, 12, 2, 2)) @ [1, 1j]) * np.where(rng.random((12, 12, 1)) < 0.05, 8, 1)
    factors = np.exp(logs + logs.swapaxes(0, 1).conj())[column(track, "ANTENNA1"), column(track, "ANTENNA2")]
    true = rng.normal(0, 20, (12, 2))
    builders.observe(track, rng, sky.seen_by(track, offsets=true[:, None]) * factors[:, None], NOISE)
    return sky, true


@pytest.mark.warns("mostly from closure errors")
def test_closure_errors_are_named_and_widen_the_error_bars_until_they_are_solved(track, unclosed, caplog):
    sky, true = unclosed
    plain = solve_pointing(track, sky.model(), PointingSolve("scan", max_error="1deg", max_flagged=1))
    assert "closure errors" in caplog.text and plain.model_error_factor > 1.5
    caplog.clear()
    solve_pointing(track, sky.model(), PointingSolve("scan", refine="baselines"))
    solved, errors, flagged = builders.offsets(track)
    assert not flagged.any() and not caplog.text
    assert 0.6 < rms((solved.reshape(6, 12, 2) - true) / errors.reshape(6, 12, 2)) < 1.4 and errors.max() < 3
    assert residual(track) < 1.05
    assert solve_di(track, sky.model(), gains=["PSC_POINTING"], name="AGAIN").chi2_after < 0.2 * plain.chi2_after
    assert len(read_solutions(track / "AGAIN").prior_gains) == 2


@pytest.mark.warns("times the noise, so errors in the models", "the offsets are mostly noise")
def test_a_wrong_bandpass_is_not_taken_for_closure_errors(track, rng, caplog):
    sky = builders.random_sky(track, rng)
    seen = sky.seen_by(track)
    bandpass = np.exp(rng.normal(0, 0.01, (12, *seen.shape[1:], 2)) @ [1, 1j])
    seen *= bandpass[column(track, "ANTENNA1")] * bandpass[column(track, "ANTENNA2")].conj()
    builders.observe(track, rng, seen, NOISE)
    solve_pointing(track, sky.model(), PointingSolve("scan"))
    assert "times the noise" in caplog.text and "closure" not in caplog.text


@pytest.mark.warns("times the noise, so errors in the models", "the offsets are mostly noise")
def test_a_missing_source_is_not_taken_for_closure_errors(track, rng, caplog):
    sky, missing = builders.random_sky(track, rng), builders.sky_at(track, [3.0], [-5.0], [0.02], "missing.txt")
    builders.observe(track, rng, sky.seen_by(track) + missing.seen_by(track), NOISE)
    solve_pointing(track, sky.model(), PointingSolve("scan"))
    assert "times the noise" in caplog.text and "closure" not in caplog.text


@pytest.mark.warns("times the noise, so errors in the models", "a CASA gain table holds no")
def test_every_command_knows_what_simulate_injects(tmp_path, psc, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, errors = (
        ["--beam", "airy", "--no-smearing"],
        ["--width-scatter", 0.01, "--ionosphere", 0.3, "--closure-errors", 0.02],
    )
    observation = ["--layout", "vla-d", "--antennas", 10, "--duration", "80s", "--scans", 4, "--channels", 4]
    assert (
        psc(
            "simulate", "a.ms", *observation, *model, *errors, "--sefd", "5Jy", "--drift", "0arcsec", "--sources", 15
        ).code
        == 0
    )
    model += ["--sky", "a-sky.txt"]
    solving = "solve-pointing", "a.ms", *model, "--solint", "int", "--smooth", "--refine"
    for some in "dishes,ionosphere", "dishes,baselines", "ionosphere,baselines":
        assert json.loads(psc(*solving, some, "--json", "--max-flagged", 1).out)["chi2_after"] > 1.5
    said = psc(*solving, "all,baselines").out
    for words in "widths of the dishes' beams", "closure errors in amplitude", "ionosphere's phase gradient":
        assert words in said
    for table in "PSC_POINTING", "PSC_TRUE_POINTING":
        assert psc("apply", "a.ms", "--pointing", table, "--mode", "residual").code == 0
        assert rms(column("a.ms", "CORRECTED_DATA").real) < 1.03 * column("a.ms", "SIGMA")[0, 0]
    imaged = json.loads(psc("image", "a.ms", *model, "--size", 128, "--cell", "20arcsec", "--out", "a", "--json").out)
    assert imaged["rms_jy"] < 1.3 * column("a.ms", "SIGMA")[0, 0] / np.sqrt(360 * 8)
    assert list(builders.exported("a.ms")[0])[-10:-2] == [
        *("width", "width_err", "tilt_east_rad_per_deg", "tilt_east_err_rad_per_deg", "tilt_north_rad_per_deg"),
        *("tilt_north_err_rad_per_deg", "xel_common_err_arcsec", "el_common_err_arcsec"),
    ]
    assert len(builders.exported("a.ms", part="baselines")) == 45 * 2
    assert "closure errors" in psc("export", "a.ms", "--to", "casa", "--output", "a.G").err
    described = psc("inspect", "a.ms/PSC_POINTING").out
    assert all(words in described for words in ("baselines", "tilt_east", "spectra of 15 components", "Learned priors"))
    figures = json.loads(psc("report", "a.ms", "--figures", "plots", "--json").out)["figures"]
    assert {"plots/widths.png", "plots/ionosphere.png", "plots/baselines.png"} <= set(figures)
