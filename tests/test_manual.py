"""The manual's commands run as they are printed, and its links lead somewhere."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import psc_cli
from psc_cli.solutions.table import read_solutions
from tests import builders
from tests.reference import column, rms

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")


def blocks(page, language="sh"):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "OPENBLAS_NUM_THREADS": "1", "HOME": str(folder)}
    environment.setdefault("XDG_CACHE_HOME", os.path.expanduser("~/.cache"))
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def check_the_result(folder, printed):
    assert "Helped: Yes." in printed
    before, after = (fits.getdata(folder / f"{name}-MFS-residual.fits") for name in ("obs", "clean"))
    assert rms(after) < 0.7 * rms(before)
    solved = builders.offsets(folder / "obs.ms")[0].reshape(8, 27, 2)
    true = builders.offsets(folder / "obs.ms", "PSC_TRUE_POINTING")[0].reshape(8, -1, 27, 2).mean(axis=1)
    assert rms(solved - true) < 0.2 * rms(true)


@pytest.mark.slow
@needs_wsclean
def test_the_walkthrough(tmp_path):
    check_the_result(tmp_path, shell("\n".join(blocks("docs/walkthrough.md")), tmp_path))
    assert (tmp_path / "offsets.csv").is_file()


@pytest.mark.slow
@needs_wsclean
def test_the_readme(tmp_path):
    """Its first block installs and tests, which `.ci/run` does."""
    first, *others = blocks("README.md")
    assert all(os.access(ROOT / script, os.X_OK) for script in re.findall(r"^scripts/\S+", first, re.MULTILINE))
    check_the_result(tmp_path, shell("\n".join([blocks("docs/walkthrough.md")[0], *others]), tmp_path))


@pytest.mark.slow
def test_the_stimela_recipe(observed, tmp_path):
    pytest.importorskip("stimela")
    (recipe,) = blocks("docs/pipelines.md", "yaml")
    (tmp_path / "recipe.yml").write_text(recipe.replace("smooth: true", "smooth: true, beam: airy, smearing: false"))
    shutil.copy(observed.sky.path, tmp_path / "obs-sources.txt")
    shell(blocks("docs/pipelines.md")[0], tmp_path)
    assert json.loads((tmp_path / "solve.json").read_text())["refined_components"] == 20
    assert read_solutions(observed.ms / "PSC_POINTING").provenance["model"]["smearing"] is False
    assert rms(builders.offsets(observed.ms)[0] - observed.offsets) < 0.5 * rms(observed.offsets)
    assert np.abs(column(observed.ms, "CORRECTED_DATA") - observed.sky.seen_by(observed.ms)).mean() < 0.1


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"
    assert page == PAGES[0] or page.name in PAGES[0].read_text()


def test_the_citation_has_this_version():
    assert f"\nversion: {psc_cli.__version__}\n" in (ROOT / "CITATION.cff").read_text()
