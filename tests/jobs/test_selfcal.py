import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import table

from psc_cli.errors import UsageError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.selfcal import selfcal
from psc_cli.options import Imaging, Loop, Model, PointingSolve, Resources
from psc_cli.selfcal.cycle import Cycle
from psc_cli.solutions.table import read_solutions
from tests import builders, reference
from tests.reference import column, rms

pytest.importorskip("radler")

IMAGING, MODEL, SOLVE = Imaging(160, "12arcsec"), Model(beam="airy", smearing=False), PointingSolve("scan")
LOOP, NOISE = Loop(sub_bands=2, spectral_terms=2), 2e-3


@pytest.fixture
def field(tmp_path, rng):
    settings = {"antennas": 18, "duration": "60s", "scans": 6, "scan_gap": "80min", "hour_angle": 0, "channels": 2}
    ms = builders.empty_set(tmp_path / "a.ms", **settings)
    sky = builders.sky_at(ms, [11.0, -10, 1, -3, 7], [2.0, 6, -11, 11, -8], [1.0, 0.8, 0.7, 0.5, 0.4])
    true, gains = rng.normal(0, 40, (6, 18, 2)), np.exp(rng.normal(0, 1, (6, 18, 2, 2)) @ [0.03, 0.2j])
    builders.observe(ms, rng, reference.with_gains(ms, sky.seen_by(ms, offsets=true[:, :, None]), gains), NOISE)
    return ms, sky, true


@pytest.mark.slow
@pytest.mark.warns("without an outside sky model")
def test_the_loop_finds_the_sky_and_the_pointing_from_nothing(field, tmp_path, caplog):
    ms, sky, true = field
    result = selfcal(ms, tmp_path / "f", IMAGING, MODEL, SOLVE, LOOP)
    kept = [own for own in result.rounds if own.kept]
    assert (np.diff([own.noise_jy for own in kept]) < 0).all()
    assert result.dynamic_range > 5 * max(own.dynamic_range for own in kept if own.solved != "pointing")
    assert "weakly constrained" in caplog.text
    error = builders.offsets(ms)[0].reshape(true.shape) - true
    assert rms(error - error.mean(axis=1, keepdims=True)) < 2
    image, header = fits.getdata(result.images["restored-pb"], header=True)
    x, y = np.rint(WCS(header, fix=False).celestial.world_to_pixel_values(*np.degrees([sky.ra, sky.dec]))).astype(int)
    np.testing.assert_allclose(image[0, 0, y, x], sky.flux(1.5e9), rtol=0.08)
    apply(ms, mode="residual")
    assert rms(column(ms, "CORRECTED_DATA").real) < 1.3 * NOISE


def test_a_starting_sky_fixes_the_mean_offset_too(field, tmp_path, caplog):
    ms, sky, true = field
    selfcal(ms, tmp_path / "f", IMAGING, sky.model(), SOLVE, LOOP)
    assert rms(builders.offsets(ms)[0].reshape(true.shape) - true) < 5
    assert "weakly" not in caplog.text


def test_a_stopped_loop_resumes_and_a_worse_round_is_dropped(field, tmp_path, monkeypatch):
    ms, loop, solved, calls = field[0], replace(LOOP, rounds=3, gains_only=True), Cycle._solved, []

    def faulty(cycle, kind, *given):
        calls.append(kind)
        if len(calls) == 2:
            raise KeyboardInterrupt
        found = solved(cycle, kind, *given)
        found.gains.value[:, ::2] *= 1j if len(calls) == 4 else 1
        return found

    monkeypatch.setattr(Cycle, "_solved", faulty)
    with pytest.raises(KeyboardInterrupt):
        selfcal(ms, tmp_path / "f", IMAGING, MODEL, SOLVE, loop)
    result = selfcal(ms, tmp_path / "f", IMAGING, MODEL, SOLVE, loop, resume=True, resources=Resources(memory="2GB"))
    assert len(calls) == 4
    assert read_solutions(ms / "PSC_GAINS").provenance["model"]["refitted"] == 50_000
    assert [own.kept for own in result.rounds][::3] == [True, False]
    assert result.noise_jy == min(own.noise_jy for own in result.rounds)
    assert result.table.endswith("PSC_GAINS")
    assert not list(tmp_path.glob(".f.*"))


@pytest.mark.parametrize("option", ["sky", "field_skies"])
def test_the_starting_model_is_never_replaced(ms, tmp_path, option):
    given = str(tmp_path / "f-model.tt0.fits")
    fits.writeto(given, np.ones((4, 4)))
    model = Model(**{option: (given,) if option == "sky" else {"0": given}})
    with pytest.raises(UsageError, match=r"would replace .*f-model\.tt0"):
        selfcal(ms, ms / ".." / "f", IMAGING, model)


@pytest.mark.warns("without an outside sky model", "had not settled")
def test_a_model_that_an_unsettled_fit_left_is_made_afresh(field, tmp_path, monkeypatch, caplog):
    imaged, is_empty = Cycle._imaged, []

    def watched(cycle, solutions, start, depth):
        is_empty.append(start.is_empty)
        return imaged(cycle, solutions, start, depth)

    monkeypatch.setattr(Cycle, "_imaged", watched)
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 2)
    selfcal(field[0], tmp_path / "f", IMAGING, MODEL, SOLVE, replace(LOOP, rounds=3))
    assert is_empty == [True] * 4
    assert "had not settled" in caplog.text


@pytest.mark.slow
@pytest.mark.warns("without an outside sky model")
def test_several_sets_share_one_image(field, tmp_path):
    ms, _, true = field
    paths, _ = builders.split(ms, "by time")
    assert len(selfcal(paths, tmp_path / "f", IMAGING, MODEL, SOLVE, LOOP).tables) == 2
    error = np.concatenate([builders.offsets(path)[0] for path in paths]).reshape(true.shape) - true
    assert rms(error - error.mean(axis=1, keepdims=True)) < 2
    apply(paths[1], mode="residual")
    assert rms(column(paths[1], "CORRECTED_DATA").real) < 1.3 * NOISE


def test_a_wholly_flagged_sub_band_is_left_out_and_radler_prints_nothing(field, tmp_path):
    ms = field[0]
    with table(str(ms), readonly=False, ack=False) as opened:
        flags = opened.getcol("FLAG")
        flags[:, 0] = True
        opened.putcol("FLAG", flags)
    options = "--size 160 --cell 12arcsec --beam airy --no-smearing --gains-only --rounds 1 --multiscale --json"
    line = [sys.executable, "-m", "psc_cli", "selfcal", ms, "--out", tmp_path / "f", *options.split()]
    first, second = json.loads(subprocess.run(line, capture_output=True, check=True).stdout)["rounds"]
    assert second["noise_jy"] < 0.5 * first["noise_jy"]
