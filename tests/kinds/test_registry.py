"""A kind of parameter is one file and one line in the registry."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from casacore.tables import table

import psc_cli
from psc_cli import registry
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.models.analytic import NoBeam
from psc_cli.beams.terms import DishTerm, ScreenTerm, ordered, unit_of
from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.export import export_casa, export_text
from psc_cli.jobs.report import report
from psc_cli.jobs.solve import solve_pointing
from psc_cli.kinds.base import Kind
from psc_cli.report.page import Plate, Section
from psc_cli.solutions.table import read_solutions, write_solutions
from psc_cli.solutions.types import FactorLayer
from tests.reference import column

PACKAGE = Path(psc_cli.__file__).parent
WORDS = {"kinds/closure.py": "closure|BaselineLayer", "kinds/ionosphere.py": "tilt_|tilts|ionosph"}
# The registry, and the public options of `simulate`.
ALLOWED = {"registry.py", "options.py", "cli/options.py", "cli/help.py"}


@pytest.mark.parametrize("owner", WORDS)
def test_only_its_own_file_names_a_kind(owner):
    naming = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if re.search(WORDS[owner], path.read_text(), re.IGNORECASE)
    }
    assert naming - ALLOWED == {owner}


def test_every_line_leads_to_its_kind():
    assert [kind.name for kind in registry.load_all()] == registry.names()
    assert all(kind.layer_type.kind == kind.name for kind in registry.load_all() if kind.layer_type)
    assert registry.refine_help() == (
        "Also solve for: sky (every component's spectrum), dishes (each beam's width), ionosphere, delays, bandpass, "
        "apertures (each beam's shape), sources (gains towards the brightest), "
        "polarisation (of the brightest sources), all (those eight), baselines (closure errors), "
        "flux (one factor for each bright source), beam (one width)."
    )


def modules_after(code, *arguments):
    command = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)", *map(str, arguments)]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_the_help_imports_nothing_numerical():
    loaded = modules_after("from psc_cli.cli.main import execute; execute(['solve-pointing', '--help'])")
    assert "psc_cli.registry" in loaded
    assert not loaded & {"numpy", "psc_cli.kinds"}


def test_loading_the_kinds_does_not_import_matplotlib():
    assert "matplotlib" not in modules_after("from psc_cli import registry; registry.load_all()")


def test_plain_commands_import_no_kind(observed):
    code = (
        "from psc_cli.cli.main import execute; ms = sys.argv[1]; "
        "lines = ['solve-pointing', *sys.argv[1:]], ['apply', ms], ['export', ms], ['inspect', ms + '/PSC_POINTING']; "
        "assert not any(map(execute, lines))"
    )
    assert "psc_cli.kinds" not in modules_after(code, observed.ms, *observed.model)


class LossLayer(FactorLayer):
    kind = "losses"
    column = "PARAMETER"
    is_constant = True


class Losses(Kind):
    """A real factor on each antenna, with a dish term and a record besides."""

    name = "losses"
    noun = "cable losses"
    terms = (DishTerm("sag", "mm"),)
    layer_type = LossLayer

    def record(self, solutions):
        return {"METRES": solutions.provenance["cable_m"]} if solutions.factor(self.name) else None

    def with_record(self, solutions, record):
        return replace(solutions, provenance=solutions.provenance | {"restored_m": record["METRES"]})

    def factors(self, lookup, chunk, hands):
        losses = lookup.layer.value[0, :, 0, 0]
        return (losses[chunk.antenna1] * losses[chunk.antenna2])[:, None, None]

    def export_rows(self, solutions):
        if layer := solutions.factor(self.name):
            losses = layer.value[0, :, 0, 0].tolist()
            return [{"antenna": name, "loss": loss} for name, loss in zip(solutions.antennas, losses, strict=True)]
        return None

    def inspect_phrases(self, solutions):
        yield "the cables"

    def plates(self, subject):
        yield Plate("sag", "Sag", "Nothing sags.")

    def layer_plates(self, subject, layer, name, title):
        from psc_cli.plots.style import sheet

        figure = sheet(2)
        figure.subplots().plot(layer.value[0, :, 0, 0])
        yield Plate(name, title, "Each antenna's loss.", figure)

    def sections(self, solutions):
        yield Section("cables", "Cables", "The cables are lossy.")


def register(monkeypatch, kind, **settings):
    monkeypatch.setitem(sys.modules, "psc_cli.kinds.toy", SimpleNamespace(**{kind.name.upper(): kind}))
    monkeypatch.setattr(registry, "ENTRIES", [*registry.ENTRIES, registry.Entry(kind.name, "toy", **settings)])


@pytest.fixture
def lossy(observed, monkeypatch):
    """PSC_POINTING is a plain table, and LOSSY is the same with the toy kind's solutions."""
    register(monkeypatch, Losses(), help="of cables", in_all=True, is_part=True, keyword="CABLES")
    solve_pointing(observed.ms, observed.sky.model())
    plain = read_solutions(observed.ms / "PSC_POINTING")
    losses = np.linspace(0.5, 0.9, 9)
    layer = LossLayer.exact(plain.dish.slots[:1], losses.reshape(1, 9, 1, 1))
    provenance = plain.provenance | {"cable_m": 40}
    write_solutions(observed.ms / "LOSSY", replace(plain, factors=(layer,), provenance=provenance))
    return observed.ms, losses


def test_a_new_kind_reaches_the_table_and_the_data(lossy):
    ms, losses = lossy
    solutions = read_solutions(ms / "LOSSY")
    assert [type(layer) for layer in solutions.factors] == [LossLayer]
    assert solutions.provenance["restored_m"] == 40
    apply(ms, gains=["PSC_POINTING"])
    plain = column(ms, "CORRECTED_DATA")
    apply(ms, gains=["LOSSY"])
    factors = losses[column(ms, "ANTENNA1")] * losses[column(ms, "ANTENNA2")]
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA") * factors[:, None, None], plain, rtol=1e-5)


@pytest.mark.warns("a CASA gain table holds no")
def test_a_new_kind_reaches_the_exports_and_inspect(lossy, psc, tmp_path, caplog):
    ms, losses = lossy
    assert "losses (of cables), all (those nine)" in registry.refine_help()
    header, *rows = export_text(ms, "LOSSY", part="losses").splitlines()
    assert header == "antenna,loss"
    assert [float(row.split(",")[1]) for row in rows] == losses.tolist()
    with pytest.raises(PscError, match="holds no cable losses: solve with --refine losses"):
        export_text(ms, part="losses")
    export_casa(ms, tmp_path / "obs.G", "LOSSY")
    assert "a CASA gain table holds no cable losses" in caplog.text
    described = psc("inspect", ms / "LOSSY").out
    assert "\nlosses " in described
    assert "Refined: the cables" in described
    assert '"refined"' not in psc("inspect", ms / "LOSSY", "--json").out


def test_a_new_kind_reaches_the_report(lossy, tmp_path):
    ms, _ = lossy
    result = report(ms, "LOSSY", output=tmp_path / "page.html", figures=tmp_path / "plots")
    assert str(tmp_path / "plots" / "losses.png") in result.figures
    page = (tmp_path / "page.html").read_text()
    for words in "<h2>Cable losses</h2>", "Nothing sags.", "The cables are lossy.":
        assert words in page


def test_a_table_with_an_unknown_kind_is_refused(lossy):
    ms, _ = lossy
    with table(str(ms / "LOSSY"), readonly=False, ack=False) as rows:
        rows.putcol("KIND", [kind.replace("LOSSES", "LEAKS") for kind in rows.getcol("KIND")])
    with pytest.raises(PscError, match="'leaks': upgrade"):
        read_solutions(ms / "LOSSY")


def test_the_terms_of_a_new_kind_go_before_any_screen(monkeypatch):
    register(monkeypatch, Losses())
    terms = ordered(["tilt_north", "sag", "tilt_east", "width"])
    assert terms == ("xel", "el", "width", "sag", "tilt_east", "tilt_north")
    assert unit_of("sag") == "mm"
    with pytest.raises(PscError, match="upgrade"):
        unit_of("droop")


def test_a_screen_follows_the_law_of_its_kind(monkeypatch):
    class Troposphere(Kind):
        name = "troposphere"
        terms = tuple(ScreenTerm(name, "", lambda frequencies: frequencies / 1e9) for name in ("wet_l", "wet_m"))

    register(monkeypatch, Troposphere())
    beam = ArrayBeam(((NoBeam(), np.arange(1)),), 1, terms=ordered(["wet_l", "wet_m"]))
    assert beam.screen_terms == 2
    pose = beam.pose(np.array([1e9, 3e9]), np.array([0, 0, 5.0, -2.0]).reshape(1, 1, 1, 4))
    lm = np.full((2, 16), 0.1, np.float32)
    phasors = beam.screens(lm, pose).phasors[0, :, :, 0] @ [1, 1j]
    np.testing.assert_allclose(np.angle(phasors), [0.3, 0.9], atol=1e-5)
