"""Imports point one way. docs/architecture.md draws the layers."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import psc_cli

# From the top down. A part imports only itself and those after it.
LAYERS = (
    *("__main__", "cli", "jobs", "report", "plots", "simulation", "imaging", "solve", "solutions", "engines"),
    *("sky", "beams", "cluster", "ms", "execution", "memory", "simd", "jit", "geometry", "options", "bundled", "files"),
    *("guard", "decoding", "locks", "cache", "times", "units", "errors", "__init__"),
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
    assert "ms.dataset" in graph["jobs.common"]
    assert upward(graph) == []
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "line", ["import psc_cli.cluster", "from psc_cli import cluster", "def f():\n    from psc_cli.cluster import x"]
)
def test_an_import_that_points_up_is_found(tmp_path, line):
    (tmp_path / "cluster.py").write_text("from psc_cli.units import ARCSEC")
    (tmp_path / "units.py").write_text(line)
    assert upward(imports(tmp_path)) == [("units", "cluster")]
    with pytest.raises(CycleError):
        TopologicalSorter(imports(tmp_path)).prepare()
