import numpy as np
import pytest

from psc_cli.errors import PscError, QualityError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_di
from psc_cli.options import GainSolve, Model, Selection
from tests import builders, reference
from tests.reference import column, put, rms

POINT = Model(sky=("point",), beam="none")


def referenced(gains, antenna):
    return gains * np.exp(-1j * np.angle(gains[..., antenna : antenna + 1, :]))


@pytest.mark.parametrize("gain_type", ["diagonal", "phase"])
def test_gains_come_back_from_arbitrary_phases(ms, rng, gain_type):
    sky, true = builders.random_sky(ms, rng), builders.random_gains(rng, 4, 9, 2)
    true = true / abs(true) if gain_type == "phase" else true
    builders.observe(ms, rng, reference.with_gains(ms, sky.seen_by(ms), true), 0)
    solve_di(ms, sky.model(), GainSolve(gain_type, "int", refant="ea07"))
    solved, _, flagged = builders.gains(ms)
    assert not flagged.any()
    np.testing.assert_allclose(solved, referenced(true, 2).ravel(), atol=1e-4)


def test_a_bandpass_is_solved_against_a_column_and_its_snr_is_honest(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", channels=16, spws=2)
    true = builders.random_gains(rng, 2, 16, 9, 2)
    spw, first, second = (column(ms, name) for name in ("DATA_DESC_ID", "ANTENNA1", "ANTENNA2"))
    model = builders.random_gains(rng, len(spw), 16, 2)
    builders.add_column(ms, "MODEL_DATA", model)
    builders.observe(ms, rng, model * true[spw, :, first] * true[spw, :, second].conj(), 0.05)
    put(ms, "WEIGHT", column(ms, "WEIGHT") * 1e3)
    solve_di(ms, solve=GainSolve(solbw="6.25MHz"))
    solved, snr, _ = builders.gains(ms)
    assert 0.9 < rms((abs(solved) - abs(true).ravel()) / abs(solved) * snr) < 1.1


@pytest.mark.parametrize("polarised", [False, True])
def test_full_jones_gains_restore_the_model(tmp_path, rng, polarised):
    ms = builders.empty_set(tmp_path / "a.ms", correlations=4)
    model = builders.random_gains(rng, 144, 4, 1) * [1, 0, 0, 1] + polarised * 0.3 * builders.random_gains(
        rng, 144, 4, 4
    )
    jones = builders.random_gains(rng, 1, 9, 2, 2) * [[1, 0.2], [0.2, 1]]
    builders.add_column(ms, "MODEL_DATA", model)
    builders.observe(ms, rng, reference.with_gains(ms, model, jones), 1e-4)
    solve_di(ms, solve=GainSolve("full", refant="ea01"))
    apply(ms)
    assert rms(column(ms, "CORRECTED_DATA") - model) < 3e-4
    first = builders.gains(ms)[0][:4]
    assert abs(np.angle(first[0])) < 1e-9
    assert (abs(first[2] - first[3].conj()) < 1e-9) != polarised


def test_interference_is_left_out(observed, rng):
    data = column(observed.ms, "DATA")
    put(observed.ms, "DATA", data + 1e4 * (rng.random(data.shape) < 0.03) * builders.random_gains(rng, *data.shape))
    result = solve_di(observed.ms, observed.sky.model(), GainSolve(refant="ea01"))
    assert 0.02 < result.outliers < 0.06
    np.testing.assert_allclose(builders.gains(observed.ms)[0], referenced(observed.gains, 0).ravel(), atol=0.03)


@pytest.mark.warns("flagged gains will cost")
def test_a_dead_reference_antenna_is_flagged_and_replaced(ms, rng):
    true = builders.random_gains(rng, 1, 9, 2)
    true[:, 0] = 0
    builders.observe(ms, rng, reference.with_gains(ms, np.ones((144, 4, 2)), true), 0.02)
    solve_di(ms, POINT, GainSolve(refant="ea01", min_snr=5))
    solved, _, flagged = (values.reshape(9, 2) for values in builders.gains(ms))
    assert flagged.any(axis=1).tolist() == [True] + [False] * 8
    assert (abs(np.angle(solved[1:])) < 1e-9).all(axis=1).sum() == 1


def test_selected_channels_give_gains_for_the_whole_window(observed):
    data = column(observed.ms, "DATA")
    put(observed.ms, "DATA", data * [[50], [1], [1], [50]])
    solve_di(
        observed.ms, observed.sky.model(), GainSolve(refant="ea01", robust=False), selection=Selection(spw="0:1~2")
    )
    np.testing.assert_allclose(builders.gains(observed.ms)[0], referenced(observed.gains, 0).ravel(), atol=0.04)
    assert apply(observed.ms).flagged == 0


def test_noise_alone_fails_the_quality_gate(ms, rng):
    builders.observe(ms, rng, np.zeros((144, 4, 2)), 1)
    with pytest.raises(QualityError, match="flagged"):
        solve_di(ms, POINT)


def test_flagged_data_leave_an_earlier_table_alone(observed):
    solve_di(observed.ms, observed.sky.model())
    before = builders.exported(observed.ms, "PSC_GAINS")
    put(observed.ms, "FLAG_ROW", np.ones(144, bool))
    with pytest.raises(PscError, match="nothing to solve"):
        solve_di(observed.ms, observed.sky.model())
    assert builders.exported(observed.ms, "PSC_GAINS") == before
