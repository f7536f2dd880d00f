"""The flags that `apply` sets, keeps and takes back."""

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, maketabdesc

from tests import builders, reference
from tests.ms import oddities
from tests.reference import column, put


@pytest.fixture
def ms_with_flags(observed, psc):
    """CORRECTED_DATA lacks antenna 0, which the table ALL has."""
    for options in ["--name", "ALL"], ["--antenna", "!0"]:
        assert psc("solve-di", observed.ms, *observed.model, *options).code == 0
    assert "22% of the data are flagged" in psc("apply", observed.ms).err
    return observed.ms


@pytest.mark.warns("flagged for want of a good gain")
def test_flags_stay_while_another_column_needs_them(ms_with_flags, psc):
    ms = ms_with_flags
    assert "CORRECTED_DATA may need them" in psc("apply", ms, "--gains", "ALL", "--column", "OTHER").err
    np.testing.assert_array_equal(column(ms, "FLAG").all(axis=(1, 2)), oddities.on_antenna(ms, 0))
    assert psc("apply", ms, "--gains", "ALL").code == 0
    assert not column(ms, "FLAG").any()


@pytest.mark.warns("flagged for want of a good gain")
def test_they_go_with_the_column(ms_with_flags, psc):
    oddities.remove(ms_with_flags, "CORRECTED_DATA")
    assert psc("apply", ms_with_flags, "--gains", "ALL", "--column", "OTHER").code == 0
    assert not column(ms_with_flags, "FLAG").any()


@pytest.mark.warns("flagged for want of a good gain")
def test_they_stay_once_another_program_may_have_set_them_too(ms_with_flags, psc):
    ms = ms_with_flags
    oddities.record(ms, "flagdata", antenna="0")
    for _ in range(2):
        assert "another program" in psc("apply", ms, "--gains", "ALL").err and column(ms, "FLAG").any()
    assert psc("apply", ms, "--undo-flags").code == 0 and not column(ms, "FLAG").any()
    assert psc("apply", ms).code == 0 == psc("apply", ms, "--gains", "ALL").code and not column(ms, "FLAG").any()


@pytest.mark.parametrize(("value", "flagged"), [(np.nan, True), (1e4, True), (np.inf, False)])
def test_full_jones_gains_flag_what_they_mix_a_bad_value_into(tmp_path, rng, psc, value, flagged):
    ms = builders.empty_set(tmp_path / "a.ms", correlations=4)
    jones = np.eye(2) + 0.1 * rng.normal(size=(1, 9, 2, 2))
    builders.observe(ms, rng, reference.with_gains(ms, np.ones((144, 4, 1)) * [1, 0, 0, 1], jones), 1e-3)
    data, flag = column(ms, "DATA"), column(ms, "FLAG")
    data[::7, 1, 2], flag[::7, 1, 2] = value, flagged
    put(ms, "DATA", data)
    put(ms, "FLAG", flag)
    assert (
        psc("solve-di", ms, "--sky", "point", "--beam", "none", "--gain-type", "full").code
        == 0
        == psc("apply", ms).code
    )
    now = column(ms, "FLAG")
    assert now[::7, 1].all() and now.sum() == now[::7, 1].size
    assert np.abs(column(ms, "CORRECTED_DATA")[~now]).max() < 1.1
    assert psc("apply", ms, "--undo-flags").code == 0
    np.testing.assert_array_equal(column(ms, "FLAG"), flag)


@pytest.mark.warns("flagged for want of a good gain")
def test_new_columns_are_as_free_in_shape_as_data_and_survive_added_rows(observed, psc):
    ms, data = observed.ms, column(observed.ms, "DATA")
    with oddities.editing(ms) as t:
        t.removecols("DATA")
        manager = {"TYPE": "TiledShapeStMan", "NAME": "free", "SPEC": {"DEFAULTTILESHAPE": np.array([2, 4, 8], "i4")}}
        t.addcols(maketabdesc(makearrcoldesc("DATA", 0j, ndim=2, valuetype="complex")), manager)
        t.putcol("DATA", data)
    assert psc("solve-di", ms, *observed.model, "--antenna", "!0").code == 0 == psc("apply", ms).code
    with oddities.editing(ms) as t:
        assert not any("shape" in t.getcoldesc(name) for name in ("CORRECTED_DATA", "PSC_FLAG_ADDED"))
        t.addrows(144)  # as concat does, without the columns that it does not know
        for name in "DATA", "FLAG", "UVW", "ANTENNA1", "ANTENNA2", "INTERVAL", "WEIGHT", "TIME":
            t.putcol(name, t.getcol(name, 0, 144) + 40 if name == "TIME" else t.getcol(name, 0, 144), 144)
    assert "no cells there" in psc("solve-di", ms, *observed.model, "--data-column", "CORRECTED_DATA").err
    assert psc("apply", ms, "--undo-flags").code == 0
    assert column(ms, "FLAG")[144:].any() and not column(ms, "FLAG")[:144].any()
