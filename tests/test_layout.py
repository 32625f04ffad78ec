import ast
from pathlib import Path

import pytest

ALLOWED = {"grid": set(), "lmi": set(), "pmu_placement": {"grid", "lmi"}, "ndae": {"grid", "lmi", "pmu_placement"}}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_run_one_way_and_avoid_gpl_packages(package):
    imported = set()
    for file in (Path(__file__).parents[1] / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    assert "numpy" in imported
    assert imported & {*ALLOWED, "andes", "pydynamicestimator"} <= ALLOWED[package] | {package}
