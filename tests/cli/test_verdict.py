import json
from dataclasses import replace

import numpy as np
import pytest

from psc_cli.jobs import report as job
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.options import PointingSolve
from psc_cli.report import images
from psc_cli.solutions.table import read_solutions, write_solutions
from tests import builders, reference
from tests.reference import column, put, rms


@pytest.fixture(autouse=True)
def _no_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(job, "_plates", lambda *_: [])


def solved(ms, rng, offsets, noise=1e-3, **settings):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=offsets), noise)
    solve_pointing(ms, sky.model(), PointingSolve(**settings))
    return sky


def test_the_page_opens_with_the_verdict(observed, psc, tmp_path):
    psc("solve-pointing", observed.ms, *observed.model)
    found = json.loads(psc("report", observed.ms, "--json").out)["verdict"]
    assert found["helped"].startswith("Yes.") and found["trusted"].startswith("Yes.")
    page = (tmp_path / "obs-report.html").read_text()
    assert page.index("</h1>") < page.index(found["helped"]) < page.index(found["trusted"]) < page.index("<table")


def test_offsets_that_are_noise_did_not_help(ms, rng):
    solved(ms, rng, np.zeros((9, 1, 2)), 1e-4)
    found = job.report(ms).verdict
    assert found.helped.startswith("No. The offsets do not stand out") and found.trusted.startswith("As upper limits.")
    assert found.attention == "None."


def test_small_errors_probably_helped_and_warnings_call_for_caution(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", channels=64)
    solved(ms, rng, rng.normal(0, 10, (9, 1, 2)), 0.04)
    assert job.report(ms).verdict.helped.startswith("Probably.")
    table = read_solutions(ms / "PSC_POINTING")
    for made, start in ({"warnings": ["a", "b"]}, "With caution."), ({"failed": "too many"}, "No. The solve failed"):
        write_solutions(ms / "PSC_POINTING", replace(table, provenance=table.provenance | made))
        assert job.report(ms).verdict.trusted.startswith(start)


def test_the_verdict_knows_what_else_was_solved(ms, rng):
    """Nine dishes are too few to withhold samples, so the refit of the sky cannot be told from a correction."""
    sky = builders.random_sky(ms, rng)
    wrong = replace(sky, jansky=sky.jansky * rng.normal(1, 0.03, 20))
    builders.observe(ms, rng, wrong.seen_by(ms), 1e-3)
    solve_pointing(ms, sky.model(), PointingSolve(refine="sky"))
    assert job.report(ms).verdict.helped.startswith("Unknown.")
    builders.observe(
        ms, rng, sky.seen_by(ms, beam=builders.disturbed_beam(ms, sky, 0, rng.normal(0, 0.3, (9, 2)))), 1e-3
    )
    solve_pointing(ms, sky.model(), PointingSolve(refine="ionosphere"))
    assert job.report(ms).verdict.helped.startswith("Yes.")


def test_the_dishes_that_need_attention_are_named(tmp_path, rng):
    ms, offsets = builders.empty_set(tmp_path / "a.ms", antennas=14), rng.normal(0, 5, (14, 1, 2))
    offsets[2] = 120, -160
    solved(ms, rng, offsets, solint="int")
    table = read_solutions(ms / "PSC_POINTING")
    names, table.dish.flag[1:, 4], table.dish.chi2[:, 6, 1] = table.antennas, True, 3
    table.provenance["jumps"] = [{"kind": "offsets", "antenna": name, "time_utc": ""} for name in (names[6], None)]
    write_solutions(ms / "PSC_POINTING", table)
    sentences = job.report(ms).verdict.attention.split(". ")
    assert sentences[0] == "3 of 14" and [own.split()[0] for own in sentences[1:]] == [names[k] for k in (2, 4, 6)]
    assert float(sentences[1].split()[2]) == pytest.approx(200, abs=4) and "75% of its" in sentences[2]
    assert "times worse" in sentences[3] and "jump" in sentences[3]


def test_gains_alone_have_a_verdict_and_no_images(observed, psc):
    solve_di(observed.ms, observed.sky.model())
    assert job.report(observed.ms).verdict.helped.startswith("Yes. Against unit gains")
    done = psc("report", observed.ms, "--images")
    assert done.code == 1 and "holds no pointing offsets" in done.err


@pytest.fixture
def cutouts(monkeypatch):
    found, draw = [], job.image_plate
    monkeypatch.setattr(job, "image_plate", lambda own: (found.append(own), draw(own))[1])
    return found


def test_the_images_are_the_fourier_sums_of_the_residuals(ms, rng, cutouts):
    sky, offsets = builders.sky_at(ms, [9, -12, 3], [4, 6, -14], [2, 1, 0.5]), rng.normal(0, 50, (9, 1, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=offsets), 1e-4)
    solve_pointing(ms, sky.model(), PointingSolve(fit_gains=False))
    result = job.report(ms, images=True, figures=".")
    assert result.figures == ["images.png"] and "residual image's rms fell" in result.verdict.helped
    (made,), residual = cutouts, (column(ms, "DATA") - sky.seen_by(ms)).mean(axis=-1)
    waves = column(ms, "UVW")[:, None] * column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0, :, None] / LIGHT_SPEED
    assert made.names == ["s0", "s1", "s2"] and made.rms_after < 0.03 * made.rms_before
    for y, x in (32, 32), (40, 29), (25, 36):
        dec = sky.dec[1] + (y - 32) * made.cell
        ra = sky.ra[1] - (x - 32) * made.cell / np.cos(dec)
        lmn = np.array(reference.cosines(ra, dec, *column(ms, "PHASE_DIR", "FIELD")[0, 0])) - [0, 0, 1]
        expected = (residual * np.exp(-2j * np.pi * waves @ lmn)).real.mean()
        assert made.before[1, y, x] == pytest.approx(expected, abs=0.02 * rms(made.before[1]))


@pytest.mark.warns("dominates")
def test_before_is_with_the_best_gains_for_nominal_pointing(ms, rng, cutouts):
    """Those take up the error on a dominant source, where the table's own would leave all of it."""
    sky, offsets = builders.sky_at(ms, [12, -12, 3], [4, 6, -14], [5, 0.1, 0.1]), rng.normal(0, 50, (9, 1, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=offsets), 1e-5)
    solve_pointing(ms, sky.model())
    job.report(ms, images=True)
    error = rms(sky.seen_by(ms, offsets=offsets) - sky.seen_by(ms)) / np.sqrt(36)
    assert cutouts[0].rms_after < 0.1 * cutouts[0].rms_before and rms(cutouts[0].before[0]) < 0.15 * error


def test_images_need_the_data_that_were_solved(observed, psc):
    solve_pointing(observed.ms, observed.sky.model())
    put(observed.ms, "DATA", 2 * column(observed.ms, "DATA"))
    done = psc("report", observed.ms, "--images")
    assert done.code == 1 and "is stale" in done.err


def test_both_images_leave_out_what_either_has_flagged(observed, cutouts, monkeypatch):
    solve_pointing(observed.ms, observed.sky.model())
    job.report(observed.ms, images=True)
    gains_alone = images._gains_alone

    def with_a_failed_antenna(*arguments):
        (layer,) = gains_alone(*arguments)
        layer.flag[:, 2], layer.value[:, 2] = True, 0
        return [layer]

    monkeypatch.setattr(images, "_gains_alone", with_a_failed_antenna)
    job.report(observed.ms, images=True)
    assert cutouts[1].rms_before < 2 * cutouts[0].rms_before
