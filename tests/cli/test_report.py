import base64
import json
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table

from psc_cli.ms.dataset import MeasurementSet
from psc_cli.sky.refinement import RefinedSource, Refinement
from psc_cli.solutions.table import read_solutions, write_solutions
from tests import builders
from tests.reference import column, put

PNG = b"\x89PNG"
OFFSETS = {"ranking", "plane", "time-xel", "time-el", "residuals", "sky"}


class Page(HTMLParser):
    def __init__(self, path="obs-report.html"):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", {}
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert attributes.get("href", "#").startswith("#")
        if tag == "section":
            self.section = attributes["id"]
        if tag == "img":
            self.pictures[self.section] = base64.b64decode(attributes["src"].removeprefix("data:image/png;base64,"))
            assert self.pictures[self.section].startswith(PNG)

    def handle_data(self, data):
        self.text += data + "|"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(psc, observed):
    def run(*extra, code=0):
        done = psc("solve-pointing", observed.ms, *observed.model, *extra)
        assert done.code == code, done.err
        return observed.ms

    return run


@pytest.fixture
def report(psc):
    def run(*arguments):
        done = psc("report", *arguments, "--json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    return run


def test_a_simulation_is_compared_with_its_truth(psc, report):
    small = "--antennas", 6, "--duration", "2min", "--scans", 2, "--scan-gap", "3h", "--sefd", "10Jy"
    assert psc("simulate", "obs.ms", *small).code == 0
    assert psc("solve-pointing", "obs.ms", "--sky", "obs-sky.txt", "--solint", "int", "--no-fit-gains").code == 0
    result, page = report("obs.ms", "--figures", "plots/new"), Page()
    assert set(page.pictures) == OFFSETS | {"azimuth-elevation"}
    assert {Path(name).stem: Path(name).read_bytes() for name in result["figures"]} == page.pictures
    missed = builders.offsets("obs.ms")[0] - builders.offsets("obs.ms", "PSC_TRUE_POINTING")[0]
    assert f"Solved less truth|{np.sqrt(np.mean(missed**2)):.3g} arcsec" in page.text


def test_the_set_is_left_alone_and_no_visibility_is_read(solve, report, monkeypatch):
    ms = solve("--output", "elsewhere")
    files = [path for path in ms.rglob("*") if path.is_file()]
    before = [path.read_bytes() for path in files if path.name != "table.lock"]
    for path in files:
        path.chmod(0o444)
    monkeypatch.delattr(MeasurementSet, "read")
    assert list(report(ms, "--table", "elsewhere")["left_out"]) == ["azimuth-elevation"]  # one interval
    assert set(Page().pictures) == OFFSETS | {"gains"}
    assert before == [path.read_bytes() for path in files if path.name != "table.lock"]


def test_gains_alone_as_pdf(psc, observed, report):
    assert psc("solve-di", observed.ms, *observed.model, "--solbw", "100MHz", "--solint", "int").code == 0
    files = [Path(name) for name in report(observed.ms, "--figures", ".", "--format", "pdf")["figures"]]
    assert [path.name for path in files] == ["residuals.pdf", "gains.pdf", "gains-frequency.pdf"]
    assert all(path.read_bytes().startswith(b"%PDF") for path in files)


def test_hands_windows_fields_and_dead_antennas(observed, solve, report):
    ms = observed.ms
    with table(f"{ms}/FIELD", readonly=False, ack=False) as fields:
        fields.copyrows(fields)
    put(ms, "FIELD_ID", (column(ms, "TIME") > column(ms, "TIME").mean()).astype(np.int32))
    put(ms, "FLAG_ROW", column(ms, "ANTENNA1") == 0)
    solved = read_solutions(solve("--per-pol", "--solbw", "100MHz") / "PSC_POINTING")
    solved.dish.flag[:, 1] = solved.dish.flag[:, 2, 0] = True
    write_solutions(ms / "PSC_POINTING", solved)
    assert not report(ms)["left_out"]
    assert {"squint", "frequency", "sky-0", "sky-1"} < set(Page().pictures)
    assert "Without data|ea01|" in Page().text


@pytest.mark.warns("times the noise, so errors in the models", "the offsets are mostly noise")
def test_tied_antennas(solve, report):
    report(solve("--tie-antennas", "--solint", "20s"))
    assert "all antennas|both|" in Page().text
    assert "ranking" not in Page().pictures


@pytest.mark.warns("times the noise, so errors in the models")
def test_a_table_that_failed_its_gate_still_has_a_page(solve, report):
    assert "Every offset is flagged" in report(solve("--max-error", "1mas", code=3))["left_out"]["offsets"]
    assert "sky" in Page().pictures


@pytest.mark.warns("the sky is left out of the report")
def test_a_sky_that_has_changed_or_moved_is_left_out_with_the_reason(observed, solve, report):
    ms, sky = solve(), Path(observed.sky.path)
    sky.write_text(sky.read_text() + "\n")
    assert "has changed" in report(ms)["left_out"]["sky"]
    sky.rename("moved.txt")
    assert "is gone" in report(ms)["warnings"][0]
    assert "is gone" in Page().text
    assert "sky" not in Page().pictures
    assert "sky" not in report(ms, "--sky", "moved.txt")["left_out"]


@pytest.mark.warns("the sky is left out of the report")
def test_another_sets_table_is_drawn_without_this_sets_geometry(solve, report, tmp_path):
    other = builders.empty_set(tmp_path / "other.ms", antennas=5)
    result = report(other, "--table", solve("--solint", "20s") / "PSC_POINTING")
    assert set(result["left_out"]) == {"azimuth-elevation", "sky"}
    assert "ea25" in Page("other-report.html").text


def test_names_warnings_and_refinements_stay_text(observed, solve, report):
    name, ms, sky = r"<i>$\no^$&amp;", observed.ms, Path(observed.sky.path)  # not valid as mathtext
    for subtable in "ANTENNA", "FIELD":
        with table(f"{ms}/{subtable}", readonly=False, ack=False) as own:
            own.putcol("NAME", [f"{name}{row}" for row in range(own.nrows())])
    sky.write_text(sky.read_text().replace("\ns", f"\n{name}"))
    solved = read_solutions(solve("--solint", "20s") / "PSC_POINTING")
    refined = Refinement(1.4e9, [RefinedSource(f"{name}s", 0, [0, 1], 2.0, 1.05, 0.01)], 0.98, 0.002)
    noted = solved.provenance | {"warnings": [f"{name} is wrong"]}
    write_solutions(Path("<u>"), replace(solved, refinement=refined, provenance=noted))
    assert not report(ms, "--table", "<u>")["left_out"]
    page = Page()
    assert not {"i", "u", "script", "link"} & page.tags
    for words in f"{name}8|", f"{name} is wrong", f"{name}s|2|2|1.0500 ± 0.0100|held fixed", "0.9800 ± 0.0020", "|<u>|":
        assert words in page.text


@pytest.mark.parametrize(
    ("extra", "code", "words"),
    [
        (["--output", "sky.txt"], 2, "ends in .html"),
        (["--output", "absent/a.html"], 1, "does not exist"),
        (["--figures", "sky.txt"], 2, "needs a folder"),
        (["--format", "pdf"], 2, "--figures"),
        (["--table", "NOPE"], 1, "the set has PSC_POINTING"),
    ],
)
def test_refusals(psc, solve, extra, code, words):
    done = psc("report", solve(), *extra)
    assert (done.code, done.out) == (code, "")
    assert words in done.err
    assert not list(Path().glob("*.html"))


def test_neither_pyplot_nor_the_users_matplotlibrc_is_used(solve):
    Path("matplotlibrc").write_text("backend: TkAgg\ntext.usetex: True\n")
    script = "import sys; from psc_cli.jobs.report import report; report(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, solve()], capture_output=True, text=True, check=True)
    assert "matplotlib.figure" in done.stdout.split()
    assert "matplotlib.pyplot" not in done.stdout.split()


@pytest.mark.parametrize("sky", [None, "point"])
def test_the_budget_is_plotted_even_if_nothing_is_constrained(psc, ms, sky):
    done = psc("budget", ms, *(["--sky", sky, "--beam", "airy"] if sky else []), "--plot", "budget.png", "--json")
    assert Path(json.loads(done.out)["plot"]).read_bytes().startswith(PNG)
    assert psc("budget", ms, "--plot", "budget.txt").code == 2
