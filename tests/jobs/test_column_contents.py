"""Data that another program, or psc itself, has already calibrated."""

import shutil

import numpy as np
import pytest
from casacore.tables import table

from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.ms.contents import by_history
from psc_cli.ms.subtables.history import ProcessingStep
from psc_cli.options import PointingSolve
from psc_cli.solutions.table import read_solutions
from tests import builders, reference
from tests.beams import samples
from tests.reference import column, put, rms


@pytest.mark.warns("another program")
def test_another_programs_calibration_is_not_replaced_unasked(observed, caplog):
    ms, model = observed.ms, observed.sky.model()
    calibrated = observed.sky.seen_by(ms).astype(np.complex64)
    builders.add_column(ms, "CORRECTED_DATA", calibrated)
    solve_pointing(ms, model)
    assert "--data-column CORRECTED_DATA" in caplog.text
    with pytest.raises(PscError, match="holds another program's calibration"):
        apply(ms)
    assert (column(ms, "CORRECTED_DATA") == calibrated).all()
    caplog.clear()
    apply(ms, column="CORRECTED_DATA")
    solve_pointing(ms, model)
    apply(ms)
    assert not caplog.text
    put(ms, "CORRECTED_DATA", calibrated)  # as by a program that leaves no HISTORY
    apply(ms)
    assert "replacing CORRECTED_DATA" in caplog.text


@pytest.mark.parametrize("factor", [0, 1])
def test_an_empty_column_or_a_copy_of_data_is_no_calibration(observed, factor):
    builders.add_column(observed.ms, "CORRECTED_DATA", factor * column(observed.ms, "DATA"))
    solve_pointing(observed.ms, observed.sky.model())
    apply(observed.ms)
    assert rms(column(observed.ms, "CORRECTED_DATA") - observed.sky.seen_by(observed.ms)) < 0.1


@pytest.mark.warns("removed twice")
def test_the_turning_of_the_beam_is_not_removed_twice(ms, rng, caplog):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, squint=(60, -20)), 1e-3)
    squinted = sky.model(squint="60,-20")
    solve_pointing(ms, squinted)
    apply(ms, mode="apparent")
    with pytest.raises(PscError, match="has already removed the turning"):
        solve_pointing(ms, squinted, data_column="CORRECTED_DATA")
    solve_di(ms, squinted, data_column="CORRECTED_DATA")
    assert "removed twice" in caplog.text
    assert solve_pointing(ms, sky.model(), data_column="CORRECTED_DATA", name="ROUND").chi2_after < 1.3
    apply(ms, mode="correct")
    assert solve_pointing(ms, squinted, data_column="CORRECTED_DATA", name="AGAIN").chi2_after < 1.3


def test_what_a_column_holds_passes_through_apply_and_split():
    steps = [
        ProcessingStep("applycal", "parang = True"),
        ProcessingStep("psc", "apply wrote CLEAN from T; read CORRECTED_DATA, mode apparent, digest 1a"),
        ProcessingStep("psc", "apply wrote CORRECTED_DATA from T; read CLEAN, mode correct, digest 2b"),
        ProcessingStep("split", "datacolumn = 'corrected'"),
    ]
    assert by_history(steps[:2], "CLEAN") == (True, True, True, "1a")
    assert by_history(steps[:3], "DATA") == (False, False, False, "")
    assert by_history(steps, "DATA") == (True, True, False, "")


def test_leakage_turns_with_the_cross_hands_of_circular_feeds(tmp_path, rng):
    """CASA's correction multiplies RL by exp(2i chi), which is what brings Q + iU back to the sky's."""
    ms = builders.empty_set(tmp_path / "a.ms", correlations=4, frequency="1.4GHz", scans=2, scan_gap="3h", hour_angle=0)
    sky = builders.random_sky(ms, rng)
    spec = samples.write_cubes(tmp_path)
    ra, dec = centre = column(ms, "DELAY_DIR", "FIELD")[0, 0]
    x, y = reference.dish_coordinates(ra, dec + 1e-3, centre, column(ms, "TIME"), column(ms, "POSITION", "ANTENNA")[:1])
    chi = np.arctan2(x, y).ravel()  # from where north lies in the dish's frame
    seen = sky.seen_by(ms, beam=samples.lopsided, squint=samples.SQUINT)
    turned = seen * np.exp(2j * chi[:, None, None] * np.array([0, 1, -1, 0]))
    builders.observe(ms, rng, turned, 1e-4)
    with table(str(ms / "HISTORY"), readonly=False, ack=False) as history:
        for origin, message in ("applycal", "parang = True"), ("split", "datacolumn = 'corrected'"):
            history.addrows(1)
            history.putcell("ORIGIN", history.nrows() - 1, origin)
            history.putcell("MESSAGE", history.nrows() - 1, message)
    solve_pointing(ms, sky.model(beam=spec), PointingSolve(fit_gains=False))
    apply(ms, mode="residual")
    assert rms(column(ms, "CORRECTED_DATA")[..., 1:3]) < 0.02 * rms(turned[..., 1:3])


@pytest.mark.warns("not corrected alike")
def test_sets_with_unlike_tables_are_named(tmp_path, rng, caplog):
    ms = builders.empty_set(tmp_path / "a.ms", spws=2)
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    paths, _ = builders.split(ms)
    solve_pointing(paths[0], sky.model())
    solve_di(paths[1], sky.model())
    assert apply(paths).tables == ["PSC_POINTING", "PSC_GAINS"]
    assert "second.ms gets gains alone from PSC_GAINS" in caplog.text


@pytest.mark.warns("taken as apparent")
@pytest.mark.parametrize("is_stated", [True, False])
def test_another_sky_is_read_as_its_own_origin_says(ms, rng, caplog, is_stated):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, beam=lambda x, *_: np.ones_like(x)), 1e-3)
    imaged = ms.with_name("imaged.txt")
    text = ms.with_name("sky.txt").read_text()
    imaged.write_text(text.replace("Name,", "Name='psc-apparent',") if is_stated else text + "\n")
    solve_pointing(ms, sky.model(sky=(str(imaged),), sky_flux="apparent"))
    assert read_solutions(ms / "PSC_POINTING").provenance["model"]["sky_flux"] == "apparent"
    apply(ms, mode="residual", model_changes={"sky": (shutil.copy(imaged, str(ms.with_name("moved.txt"))),)})
    assert rms(column(ms, "CORRECTED_DATA")) < 0.01 and not caplog.text
    apply(ms, mode="residual", model_changes={"sky": (sky.path,)})
    assert ("--sky-flux intrinsic" in caplog.text) != is_stated
    expected = column(ms, "DATA") - sky.seen_by(ms) if is_stated else 0
    assert rms(column(ms, "CORRECTED_DATA") - expected) < 0.02
