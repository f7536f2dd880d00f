"""`--refine polarisation`, and the sky's own polarisation through `apply`."""

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE
from tests.reference import column, put, rms

SOLVE = PointingSolve("scan", gain_solint="int", refine="sky,polarisation", smooth=True)
SQUINT = 60, -20


def polarised(tmp_path, rng, feeds, fractions, ratio=1.0):
    """Data in which the first hand has (1 + fractions) of each source's flux, and the second (1 - fractions)."""
    ms = wild.track(tmp_path / "a.ms")
    put(ms, "CORR_TYPE", np.array([[9, 12] if feeds == "XY" else [5, 8]]), "POLARIZATION")
    sky = wild.bright_sky(ms, rng, 10)
    offsets = rng.normal(0, 15, (DISHES, 1, 2))
    hands = np.einsum("sh,hk->shk", 1 + np.outer(fractions, [1, -1]), np.eye(2))
    clean = reference.visibilities(
        ms, sky.ra, sky.dec, lambda f: sky.flux(f)[:, None, None] * hands, offsets=offsets, squint=SQUINT
    )
    builders.observe(ms, rng, clean * [ratio, 1 / ratio], NOISE)
    return ms, sky, offsets[:, 0]


def hand_fractions(ms, sky, name):
    first, second = (wild.Fringes(ms, sky.ra, sky.dec).fluxes(column(ms, name)[..., hand]) for hand in (0, 1))
    return ((first - second) / (first + second))[:3]


@pytest.mark.parametrize(("feeds", "refine"), [("RL", "sky,polarisation"), ("RL", "all"), ("XY", "all")])
def test_the_hands_difference_stays_in_the_data_and_out_of_the_offsets(tmp_path, rng, feeds, refine):
    """That is V, or a Q that does not turn with the feeds."""
    fractions = np.r_[0.06, -0.02, 0.0, np.zeros(7)]
    ms, sky, offsets = polarised(tmp_path, rng, feeds, fractions)
    model = sky.model(squint="60,-20")
    solve_pointing(ms, model, PointingSolve("scan", gain_solint="int", smooth=True, refine=refine))
    solved, errors, _ = builders.offsets(ms)
    assert rms((solved - np.tile(offsets, (wild.SCANS, 1))) / errors) < 2
    assert wild.residual(ms) < 1.02
    for mode, expected in ("apparent", fractions[:3]), ("correct", hand_fractions(ms, sky, "DATA")):
        apply(ms, mode=mode)
        assert np.abs(hand_fractions(ms, sky, "CORRECTED_DATA") - expected).max() < 4e-3


def test_q_and_u_come_back_as_the_feeds_turn(tmp_path, rng):
    """psc's own `predict --parang` makes these data. Its Q and U are tested against the explicit sum elsewhere."""
    ms, sky, _ = polarised(tmp_path, rng, "XY", np.zeros(10))
    linear = rng.normal(0, 0.03, (10, 2))
    linear -= linear.mean(axis=0)
    lines = ["Format = Name, Type, Ra, Dec, I, Q, U, SpectralIndex, ReferenceFrequency='1.4e9'"]
    for k, (ra, dec, flux, (q, u)) in enumerate(zip(sky.ra, sky.dec, sky.jansky, linear, strict=True)):
        lines.append(f"s{k},POINT,{ra:.17g}rad,{dec:.17g}rad,{flux},{flux * q},{flux * u},[-0.7]")
    (tmp_path / "true.txt").write_text("\n".join(lines))
    predict(ms, sky.model(sky=(str(tmp_path / "true.txt"),), parang=True))
    builders.observe(ms, rng, column(ms, "MODEL_DATA"), NOISE)
    solve_pointing(ms, sky.model(), PointingSolve("scan", refine="polarisation", fit_gains=False))
    rows = [row for row in builders.exported(ms, part="polarisation") if float(row["freq_hz"]) == 1.5e9]
    found = {row["source"]: (float(row["q_over_i"]), float(row["u_over_i"])) for row in rows}
    assert np.abs([found[f"s{k}"] for k in range(3)] - linear[:3]).max() < 1e-3


def test_a_ratio_of_the_hands_that_no_sky_could_have_is_calibrated_away(tmp_path, rng):
    ms, sky, _ = polarised(tmp_path, rng, "RL", np.zeros(10), ratio=1.5)
    solve_pointing(ms, sky.model(squint="60,-20"), SOLVE)
    apply(ms, mode="apparent")
    assert np.abs(hand_fractions(ms, sky, "CORRECTED_DATA")).max() < 4e-3


@pytest.mark.warns("times the noise, so errors in the models", "the offsets are mostly noise")
def test_an_imagers_model_in_stokes_i_leaves_the_polarisation_even_in_a_plain_solve(tmp_path, rng):
    ms = wild.track(tmp_path / "a.ms")
    sky = builders.sky_at(ms, [1, 6, -5, 0], [0, 4, 5, -7], [2.0, 0.2, 0.2, 0.2])
    hands = np.einsum("sh,hk->shk", 1 + np.outer([0.05, 0, 0, 0], [1, -1]), np.eye(2))
    flat = lambda x, y, f, d: np.ones_like(x)  # noqa: E731
    clean = reference.visibilities(ms, sky.ra, sky.dec, lambda f: sky.flux(f)[:, None, None] * hands, beam=flat)
    builders.observe(ms, rng, clean, NOISE)
    solve_pointing(ms, sky.model(sky_flux="apparent"), PointingSolve("scan", max_flagged=1))
    apply(ms, mode="apparent")
    assert np.abs(hand_fractions(ms, sky, "CORRECTED_DATA") - [0.05, 0, 0]).max() < 0.01
