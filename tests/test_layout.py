"""The rules on imports that docs/explanation/architecture.md states."""

import ast
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parents[1]
ALLOWED = {"grid": set(), "lmi": set(), "pmu_placement": {"grid", "lmi"}, "ndae": {"grid", "lmi", "pmu_placement"}}
GPL = {"andes", "pydynamicestimator"}
LAYERS = (
    "models _numerics _statistics _dae _results _simulation _calibration _observer _design _generators "
    "_oscillations _live _studies _reports _cli"
)


@pytest.fixture(scope="module")
def imports():
    """A graph from each of our modules to all that it imports, inside functions too."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for package in ALLOWED
        for file in (ROOT / package).rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph.add_edges_from((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    graph.add_edge(module, name if name in files or "._" in name[len(node.module) :] else node.module)
    assert graph.has_edge("ndae._design.design", "ndae._observer.observer")
    return graph


def test_packages_import_one_way_and_avoid_gpl_packages(imports):
    for module, imported in imports.edges:
        ours, theirs = module.split(".")[0], imported.split(".")[0]
        assert theirs not in {*ALLOWED, *GPL} or theirs in {ours, *ALLOWED[ours]}, (module, imported)


def test_no_layer_of_ndae_reaches_back_up(imports):
    level = {name: k for k, name in enumerate(LAYERS.split())}
    assert {path.stem for path in (ROOT / "ndae").iterdir() if path.is_dir()} - {"__pycache__"} == set(level)
    for module, imported in imports.edges:
        if module.startswith("ndae.") and module != "ndae.__main__" and imported.split(".")[0] == "ndae":
            layer = module.split(".")[1]
            if imported == "ndae":
                assert layer == "_cli", f"only the command line goes through the public names, not {module}"
            else:
                assert level[imported.split(".")[1]] <= level[layer], (module, imported)


def test_there_is_no_import_circle(imports):
    assert next(nx.simple_cycles(imports), None) is None


def test_what_is_private_is_imported_only_from_within_its_owner(imports):
    for module, imported in imports.edges:
        parts = imported.split(".")
        owners = [".".join(parts[:k]) for k, part in enumerate(parts) if k and part.startswith("_")]
        assert all(f"{module}.".startswith(f"{owner}.") for owner in owners), (module, imported)
