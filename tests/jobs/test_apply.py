import numpy as np
import pytest
from casacore.tables import table

from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply, undo_flags
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.options import Selection
from tests import builders
from tests.reference import column, put, rms


def flag_solutions(ms, name, kind, antenna):
    with table(str(ms / name), readonly=False, ack=False) as t:
        row = t.getcol("KIND").index(kind)
        flag = t.getcell("FLAG", row)
        flag[antenna] = True
        t.putcell("FLAG", row, flag)
    return (column(ms, "ANTENNA1") == antenna) | (column(ms, "ANTENNA2") == antenna)


def test_corrected_data_are_perfectly_pointed_and_repeatable(observed):
    ms, data = observed.ms, column(observed.ms, "DATA")
    solve_pointing(ms, observed.sky.model())
    apply(ms)
    corrected = column(ms, "CORRECTED_DATA")
    assert rms((corrected - observed.sky.seen_by(ms)).real) < 1.3 * observed.noise
    apply(ms)
    np.testing.assert_array_equal(column(ms, "CORRECTED_DATA"), corrected)
    np.testing.assert_array_equal(column(ms, "DATA"), data)


def test_predict_with_the_solutions_reproduces_the_data(observed):
    solve_pointing(observed.ms, observed.sky.model())
    predict(observed.ms, observed.sky.model(), pointing="PSC_POINTING", gains=["PSC_POINTING"])
    assert rms((column(observed.ms, "MODEL_DATA") - column(observed.ms, "DATA")).real) < 1.05 * observed.noise


@pytest.mark.warns("flagged for want of a good gain")
def test_flags_under_a_bad_gain_can_be_taken_back(observed, rng):
    ms, earlier = observed.ms, rng.random((144, 4, 2)) < 0.1
    put(ms, "FLAG", earlier)
    solve_di(ms, observed.sky.model())
    expected = earlier | flag_solutions(ms, "PSC_GAINS", "GAINS", 3)[:, None, None]
    for _ in range(2):
        assert apply(ms).flagged == (expected & ~earlier).sum()
        np.testing.assert_array_equal(column(ms, "FLAG"), expected)
    assert undo_flags(ms).unflagged == (expected & ~earlier).sum()
    np.testing.assert_array_equal(column(ms, "FLAG"), earlier)


def test_a_flagged_offset_falls_back_to_nominal_and_is_counted(observed):
    ms = observed.ms
    solve_pointing(ms, observed.sky.model())
    rows = flag_solutions(ms, "PSC_POINTING", "DISH", 3)
    result = apply(ms)
    assert (result.nominal, result.flagged_offsets, result.flagged) == (rows.sum() * 8, 1, 0)
    left = np.zeros((9, 1, 2))
    left[3] = observed.offsets[3]
    assert rms((column(ms, "CORRECTED_DATA") - observed.sky.seen_by(ms, offsets=left)).real) < 1.3 * observed.noise


def test_unselected_rows_of_a_new_column_hold_the_data(observed):
    solve_di(observed.ms, observed.sky.model())
    apply(observed.ms, selection=Selection(antenna="0"))
    same = (column(observed.ms, "CORRECTED_DATA") == column(observed.ms, "DATA")).all(axis=(1, 2))
    np.testing.assert_array_equal(same, column(observed.ms, "ANTENNA1") != 0)


def test_a_changed_sky_model_is_refused(observed):
    solve_pointing(observed.ms, observed.sky.model())
    builders.sky_at(observed.ms, [1.0], [1.0], [1.0])
    with pytest.raises(PscError, match="has changed"):
        apply(observed.ms)
    assert apply(observed.ms, model_changes={"sky": (observed.sky.path,)}).visibilities == 144 * 8


@pytest.mark.parametrize("name", ["DATA", "data", "FLAG", "UVW", "a b"])
def test_the_observation_cannot_be_overwritten(observed, name):
    solve_di(observed.ms, observed.sky.model())
    for job in lambda: apply(observed.ms, column=name), lambda: predict(observed.ms, observed.sky.model(), column=name):
        with pytest.raises(PscError, match="column"):
            job()


def test_a_default_pointing_table_that_holds_only_gains_is_applied_as_gains(observed):
    solve_di(observed.ms, observed.sky.model(), name="PSC_POINTING")
    apply(observed.ms, gains=["PSC_POINTING"], column="NAMED")
    apply(observed.ms)
    np.testing.assert_array_equal(column(observed.ms, "CORRECTED_DATA"), column(observed.ms, "NAMED"))
