"""Which samples count, and for how much."""

import numpy as np
import pytest
from casacore.tables import default_ms_subtable

from psc_cli.ms.dataset import open_set
from psc_cli.ms.samples import SampleReader
from tests import builders
from tests.ms import oddities
from tests.reference import column, put, rms


def weights(ms, name="DATA"):
    """(row, correlation, channel), in the order of the file."""
    with open_set(ms) as opened:
        chunk = opened.chunk(opened.pieces(1 << 20)[0])
        return (
            SampleReader(opened, name)
            .read(chunk, np.arange(len(chunk.band.correlations)))
            .weight[np.argsort(chunk.rows)]
        )


@pytest.mark.warns("flagged for want of a good gain")
@pytest.mark.parametrize("lost", [np.s_[:40], np.s_[:, 2], np.s_[::2, :, 1]])
def test_unflagged_zeros_get_no_weight_and_are_flagged(observed, psc, lost):
    data = column(observed.ms, "DATA")
    data[lost] = 0
    put(observed.ms, "DATA", data)
    assert psc("solve-pointing", observed.ms, *observed.model, "--no-robust").code == 0
    assert "exactly zero" in psc("apply", observed.ms, "--mode", "residual").err
    np.testing.assert_array_equal(column(observed.ms, "FLAG"), data == 0)
    assert rms(column(observed.ms, "CORRECTED_DATA")[data != 0]) < 2 * observed.noise


def test_cross_hands_may_be_zero(tmp_path):
    ms = builders.empty_set(tmp_path / "a.ms", correlations=4)
    data = np.ones((144, 4, 1)) * [1 + 0j, 0, 0, 1]
    data[0, :, 0] = 0
    put(ms, "DATA", data)
    assert weights(ms)[1:].all() and weights(ms)[0, :, 0].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("rows", ["all", "one integration", "interleaved"])
def test_a_row_counts_once(observed, rows):
    order = {
        "all": np.tile(np.arange(144), 2),
        "one integration": np.r_[:144, 36:72],
        "interleaved": np.repeat(np.arange(144), 2),
    }[rows]
    first = np.isin(np.arange(len(order)), np.unique(order, return_index=True)[1])
    np.testing.assert_array_equal(weights(builders.reorder(observed.ms, order)).all(axis=(1, 2)), first)


@pytest.mark.warns("are taken as further measurements")
def test_repeats_with_other_values_stay_and_are_named(observed, caplog):
    oddities.append(observed.ms, DATA=lambda data: data + 1e-3)
    assert weights(observed.ms).all() and "but other values" in caplog.text


@pytest.mark.parametrize("case", ["applycal", "overwritten since", "statwt", "another program"])
def test_data_take_sigma_once_casa_has_calibrated_the_weights(observed, rng, case):
    ms, gains = observed.ms, rng.uniform(0.5, 2, (144, 1, 2))
    put(ms, "SIGMA", np.full((144, 2), 0.5))
    put(ms, "WEIGHT", 4 * gains[:, 0] ** 2)
    builders.add_column(ms, "CORRECTED_DATA", column(ms, "DATA") / (gains if case == "applycal" else 1))
    if case in ("overwritten since", "statwt"):
        oddities.record(ms, "applycal" if case != "statwt" else case, datacolumn="corrected")
    np.testing.assert_allclose(weights(ms)[..., 0], column(ms, "WEIGHT") if case == "another program" else 4, rtol=1e-5)
    np.testing.assert_allclose(weights(ms, "CORRECTED_DATA")[..., 0], column(ms, "WEIGHT"))


@pytest.mark.warns("has a virtual model")
@pytest.mark.parametrize("home", ["", "SOURCE"])
def test_a_virtual_model_is_removed_when_all_of_its_field_is_written(ms, psc, home):
    default_ms_subtable("SOURCE", str(ms / "SOURCE")).close()
    keywords = {"definedmodel_field_0": "model_0", "model_0": {"numcl": 1}, "definedmodel_field_7": "model_7"}
    with oddities.editing(ms, home) as t:
        t.putkeywords(keywords)

    def left():
        with oddities.editing(ms, home) as t:
            return set(keywords) & set(t.keywordnames())

    predict = "predict", ms, "--sky", "point"
    assert psc(*predict, "--column", "OTHER").err == ""
    assert "delmod" in psc(*predict, "--spw", "0:1").err and "virtual" in psc("solve-di", ms).err and len(left()) == 3
    assert "removed the virtual model" in psc(*predict).err and left() == {"definedmodel_field_7"}
