import numpy as np
import pytest
from casacore.tables import table

from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.options import PointingSolve, Resources
from tests import builders, reference
from tests.reference import column, put, rms


def assert_recovered(ms, true, best=np.inf):
    """Within the reported errors, which are themselves under `best` arcsec."""
    solved, errors, flagged = builders.offsets(ms)
    assert not flagged.any()
    assert errors.max() < best
    assert 0.5 < rms((solved - np.reshape(true, (-1, 2))) / errors) < 1.5


def test_a_far_antenna_is_found_under_phases_that_change_every_integration(ms, rng):
    sky, true = builders.random_sky(ms, rng), rng.uniform(-20, 20, (9, 2))
    true[3] = 150, -147
    data = reference.with_gains(ms, sky.seen_by(ms, offsets=true[:, None]), builders.random_gains(rng, 4, 9, 2))
    builders.observe(ms, rng, data, 2e-4)
    result = solve_pointing(ms, sky.model(), PointingSolve(gain_solint="int"))
    assert_recovered(ms, true, 0.3)
    assert [row.antenna for row in result.antennas if row.stands_out] == ["ea10"]
    assert result.chi2_before > 1000
    assert result.chi2_after == pytest.approx(1, abs=0.1)


def test_errors_are_honest_with_wrong_weights_a_noisy_antenna_and_interference(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", duration="400s", channels=8)
    sky, true = builders.random_sky(ms, rng), rng.uniform(-30, 30, (9, 2))
    model = sky.seen_by(ms, offsets=true[:, None])
    noisy = ((column(ms, "ANTENNA1") == 2) | (column(ms, "ANTENNA2") == 2))[:, None, None]
    model += noisy * 0.015 * (rng.normal(size=(*model.shape, 2)) @ [1, 1j])
    builders.observe(ms, rng, model + 3 * (rng.random(model.shape) < 0.01), 0.003)
    put(ms, "WEIGHT", np.full((len(model), 2), 7.0))
    solve_pointing(ms, sky.model(), PointingSolve("20s"))
    solved, errors, _ = (values.reshape(20, 9, -1) for values in builders.offsets(ms))
    assert 0.88 < rms((solved - true) / errors) < 1.15
    assert 0.7 < rms(((solved - true) / errors)[:, 2]) < 1.35
    assert np.median(errors[:, 2]) > 3 * np.median(errors)


def test_unflagged_interference_gives_the_answer_that_flagging_it_does(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", duration="400s", channels=16)
    sky, true = builders.sky_at(ms, [14.0, -5, 3], [2.0, 12, -9], [2.0, 1.0, 0.1]), rng.uniform(-30, 30, (9, 2))
    model = sky.seen_by(ms, offsets=true[:, None])
    hit = rng.random(model.shape) < 0.003
    builders.observe(ms, rng, model + hit * 3 * np.exp(2j * np.pi * rng.random(model.shape)), 0.01)
    solve_pointing(ms, sky.model(), PointingSolve("50s"))
    robust, errors, _ = builders.offsets(ms)
    put(ms, "FLAG", hit)
    solve_pointing(ms, sky.model(), PointingSolve("50s"))
    assert rms((robust - builders.offsets(ms)[0]) / errors) < 0.2  # each fit stops within 0.1 sigma


def test_each_hand_has_its_own_offset_with_per_pol(ms, rng):
    sky, true = builders.random_sky(ms, rng), rng.uniform(-60, 60, (9, 2, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true), 1e-3)
    solve_pointing(ms, sky.model(), PointingSolve(per_pol=True))
    assert [row["hand"] for row in builders.exported(ms)[:2]] == ["R", "L"]
    assert_recovered(ms, true, 2)


def test_tied_antennas_share_one_better_offset(ms, rng):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=[25, -40]), 0.01)
    solve_pointing(ms, sky.model(), name="APART")
    solve_pointing(ms, sky.model(), PointingSolve(tie_antennas=True))
    solved, errors, _ = builders.offsets(ms)
    assert len(solved) == 9
    assert (solved == solved[0]).all()
    assert (abs(solved - [25, -40]) < 4 * errors).all()
    assert errors.max() < builders.offsets(ms, "APART")[1].min() / 2


def test_solbw_follows_an_offset_that_changes_with_frequency(ms, rng):
    sky = builders.random_sky(ms, rng)
    low, high = (sky.seen_by(ms, offsets=offset) for offset in ([30, 0], [-30, 10]))
    builders.observe(ms, rng, np.concatenate([low[:, :2], high[:, 2:]], axis=1), 1e-3)
    solve_pointing(ms, sky.model(), PointingSolve(solbw="100MHz"))
    assert_recovered(ms, np.repeat([[30, 0], [-30, 10]], 9, axis=0), 2)
    apply(ms, mode="residual")
    assert rms(column(ms, "CORRECTED_DATA").real) < 1.05e-3


@pytest.mark.warns("dominates")
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(("east", "fit_gains"), [(0.0, False), (12.0, False), (12.0, True)])
def test_one_source_never_gives_a_confident_answer(tmp_path, rng, east, fit_gains, noise):
    ms = builders.empty_set(tmp_path / "a.ms", duration="10s", channels=1)
    sky = builders.sky_at(ms, [east], [0.0], [5.0])
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.uniform(-20, 20, (9, 1, 2))), noise)
    solve_pointing(ms, sky.model(), PointingSolve(fit_gains=fit_gains, max_flagged=1))
    solved, _, flagged = builders.offsets(ms)
    assert flagged.all()
    assert not solved.any()


@pytest.mark.warns("flagged gains will cost")
def test_dead_and_flagged_antennas_get_flags(ms, rng):
    sky, gains = builders.random_sky(ms, rng), builders.random_gains(rng, 1, 9, 2)
    gains[:, 4] = 0
    builders.observe(ms, rng, reference.with_gains(ms, sky.seen_by(ms), gains), 1e-3)
    put(ms, "FLAG_ROW", column(ms, "ANTENNA1") == 0)
    result = solve_pointing(ms, sky.model())
    assert np.flatnonzero(builders.offsets(ms)[2]).tolist() == [0, 4]
    assert (result.solutions, result.flagged) == (8, 1)


def test_earlier_gains_are_divided_out_and_kept(observed):
    ms, model = observed.ms, observed.sky.model()
    solve_di(ms, model)
    solve_pointing(ms, model, gains=["PSC_GAINS"])
    assert_recovered(ms, observed.offsets, 2)
    assert abs(builders.gains(ms, "PSC_POINTING")[0] - 1).max() < 0.05
    solve_di(ms, observed.sky.model(beam="none"))
    apply(ms, mode="residual")
    assert rms(column(ms, "CORRECTED_DATA").real) < 1.3 * observed.noise


def test_an_untidy_set_gives_the_right_offsets_with_any_threads_and_memory(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", spws=2, channels=6, correlations=4)
    builders.narrow_second_window(ms, 3)
    first, second, uvw = (column(ms, name) for name in ("ANTENNA1", "ANTENNA2", "UVW"))
    swap, own = rng.random(len(first)) < 0.3, rng.random(len(first)) < 0.05
    put(ms, "ANTENNA1", np.where(swap | own, second, first))
    put(ms, "ANTENNA2", np.where(swap & ~own, first, second))
    put(ms, "UVW", uvw * np.where(own, 0, np.where(swap, -1, 1))[:, None])
    sky, true = builders.random_sky(ms, rng), rng.uniform(-30, 30, (9, 2))
    clean = sky.seen_by(ms, offsets=true[:, None])
    noisy = [
        cell + 1e-3 * (rng.normal(size=(*cell.shape, 2)) @ [1, 1j]) + 99 * auto
        for cell, auto in zip(clean, own, strict=True)
    ]
    builders.put_cells(ms, "DATA", noisy)
    rows = rng.permutation(len(first))[:-20]
    ms = builders.reorder(ms, rows)
    solve_pointing(ms, sky.model(), resources=Resources(threads=2))
    assert_recovered(ms, true, 2)
    solve_pointing(ms, sky.model(), name="SMALL", resources=Resources(threads=1, memory="320MB"))
    np.testing.assert_allclose(builders.offsets(ms, "SMALL")[0], builders.offsets(ms)[0], atol=1e-4)
    predict(ms, sky.model(), pointing="PSC_POINTING")
    assert rms(builders.cells(ms, "MODEL_DATA") - np.concatenate([clean[row].ravel() for row in rows])) < 1e-3


def test_fields_are_solved_apart(ms, rng):
    with table(f"{ms}/FIELD", readonly=False, ack=False) as fields:
        fields.copyrows(fields)
    late = column(ms, "TIME") > column(ms, "TIME").mean()
    sky = builders.random_sky(ms, rng)
    true = np.repeat([[20, 0], [-20, 5]], 2, axis=0)[:, None, None]
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true), 1e-3)
    put(ms, "FIELD_ID", late.astype(np.int32))
    solve_pointing(ms, sky.model(), PointingSolve("all"))
    assert [row["field"] for row in builders.exported(ms)] == ["0"] * 9 + ["1"] * 9
    assert_recovered(ms, np.repeat([[20, 0], [-20, 5]], 9, axis=0), 2)


@pytest.mark.parametrize("modelled", ["none", "60,0"])
def test_the_squint_vector_and_mechanical_offset_are_summarised(ms, rng, modelled):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=[20, -10], squint=(75, 15)), 1e-4)
    squints = solve_pointing(ms, sky.model(squint=modelled), PointingSolve(per_pol=True)).squints
    np.testing.assert_allclose([row.squint for row in squints], [[100, 20]] * 9, atol=3)
    np.testing.assert_allclose([row.mechanical for row in squints], [[20, -10]] * 9, atol=1)


def test_each_field_may_have_a_model_of_its_own(ms, rng):
    with table(f"{ms}/FIELD", readonly=False, ack=False) as fields:
        fields.copyrows(fields)
    late = column(ms, "TIME") > column(ms, "TIME").mean()
    first, second = (builders.sky_at(ms, *rng.uniform(-15, 15, (2, 9)), np.ones(9), name) for name in "ab")
    expected = np.where(late[:, None, None], second.seen_by(ms), first.seen_by(ms))
    put(ms, "FIELD_ID", late.astype(np.int32))
    predict(ms, first.model(sky=(), field_skies={"0": first.path, "1": second.path}))
    assert rms(column(ms, "MODEL_DATA") - expected) < 1e-4
