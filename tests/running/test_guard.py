"""No output replaces an input."""

import os

import pytest

from psc_cli.running import bundled
from tests.faults.scenes import fingerprints

SOLVE = "solve-pointing obs.ms --sky sky.txt --beam airy"


@pytest.mark.warns("the sky is left out of the report")
@pytest.mark.parametrize(
    "line",
    [
        f"{SOLVE} --summary sky.txt",
        f"{SOLVE} --summary link.txt",
        f"{SOLVE} --summary hard.txt",
        f"{SOLVE} --summary obs.ms/../sky.txt",
        f"{SOLVE} --summary obs.ms/table.dat",
        f"{SOLVE} --summary mine.toml --config mine.toml",
        f"{SOLVE} --summary dish.toml --beam optics:dish.toml",
        f"{SOLVE} --summary out --refined-sky out --refine sky",
        "solve-pointing obs.ms --sky sk*.txt --refine sky --refined-sky sky.txt",
        "apply obs.ms --summary sky.txt",
        "export obs.ms --output obs.ms/PSC_POINTING/table.f0",
        "export obs.ms --output out --summary out",
        "image obs.ms --size 32 --cell 9arcsec --out f --sky f-residual.fits",
        "report obs.ms --sky sky.html --output sky.html",
        "inspect optics:dish.toml --summary dish.toml",
    ],
)
def test_the_run_is_refused_and_nothing_changes(observed, psc, monkeypatch, tmp_path, line):
    monkeypatch.chdir(tmp_path)
    assert psc(*SOLVE.split()).code == 0
    os.symlink("sky.txt", "link.txt")
    os.link("sky.txt", "hard.txt")
    for name in "f-residual.fits", "sky.html":
        (tmp_path / name).write_text((tmp_path / "sky.txt").read_text())
    (tmp_path / "mine.toml").write_text('solint = "1min"')
    (tmp_path / "dish.toml").write_text((bundled.CONFIGS / "optics/vla.toml").read_text())
    before, done = fingerprints(tmp_path), psc(*line.split())
    assert done.code == 2 and ("would replace" in done.err or "two results" in done.err)
    after = fingerprints(tmp_path)
    assert {path for path in after if after[path] != before.get(path) and path.name != "table.lock"} == set()


def test_a_simulation_does_not_overwrite_a_set_that_holds_its_sky(psc, tmp_path):
    simulate = "simulate", tmp_path / "a.ms", "--antennas", "4", "--duration", "10s", "--overwrite"
    assert psc(*simulate).code == 0
    sky = (tmp_path / "a-sky.txt").rename(tmp_path / "a.ms/sky.txt")
    assert psc(*simulate, "--sky", sky).code == 2 and sky.exists()
