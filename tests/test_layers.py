"""Imports point one way. CONTRIBUTING.md draws the layers."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import psc_cli

# From the top down. A part imports only itself and those after it.
LAYERS = (
    *("__main__", "cli", "jobs", "kinds", "inspection", "selfcal", "report", "plots", "pointing_model"),
    *("simulation", "imaging", "solve", "solutions", "engines", "sky", "beams", "ms", "kernels", "running"),
    *("options", "registry", "measures", "errors", "__init__"),
)


def imports(package):
    """Each module of a package, as `ms.dataset`, with those that it imports, inside functions too."""
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        own = {name.removeprefix("psc_cli.") for name in names if name.startswith("psc_cli.")}
        graph[module] = (own | {f"{name}.__init__" for name in own}) & paths.keys()
    return graph


def upward(graph):
    depth = {module: LAYERS.index(module.partition(".")[0]) for module in graph}
    return sorted((module, other) for module in graph for other in graph[module] if depth[other] < depth[module])


def test_imports_point_down_and_never_round():
    graph = imports(Path(psc_cli.__file__).parent)
    assert {module.partition(".")[0] for module in graph} == set(LAYERS)
    assert "ms.dataset" in graph["ms.working"]
    assert upward(graph) == []
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "line", ["import psc_cli.ms", "from psc_cli import ms", "def f():\n    from psc_cli.ms import x"]
)
def test_an_import_that_points_up_is_found(tmp_path, line):
    (tmp_path / "ms.py").write_text("from psc_cli.options import Model")
    (tmp_path / "options.py").write_text(line)
    assert upward(imports(tmp_path)) == [("options", "ms")]
    with pytest.raises(CycleError):
        TopologicalSorter(imports(tmp_path)).prepare()


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in Path(psc_cli.__file__).parent.rglob("*.py"))
    names = Counter(
        node.name.lstrip("_") for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 200 and [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    "line",
    [
        "from psc_cli.jobs.apply import apply, undo_flags",
        "from psc_cli.jobs.solve import solve_di, solve_pointing, solve_shape",
        "from psc_cli.jobs.follow import follow_pointing",
        "from psc_cli.jobs.export import export_casa, export_ddfacet, export_h5parm, export_pointing, export_text",
        "from psc_cli.jobs.export import restore_pointing",
        *(f"from psc_cli.jobs.{name} import {name}" for name in ("predict", "selfcal", "budget", "simulate", "demo")),
        *(f"from psc_cli.jobs.{name} import {name}" for name in ("image", "inspect", "report", "pointing_model")),
        "from psc_cli.options import Errors, GainSolve, Imaging, Loop, Model, Observation, PointingSolve, Resources",
        "from psc_cli.options import Selection, Sensitivity",
        "from psc_cli.errors import LockedError, NothingToSolve, PscError, QualityError, UsageError",
        "from psc_cli.beams.choose import make_beam",
        "from psc_cli.beams.aperture import far_field",
    ],
)
def test_documented_imports_keep_working(line):
    exec(line, found := {})
    assert all(callable(found[name]) for name in line.partition("import ")[2].split(", "))
