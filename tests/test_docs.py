import re
from pathlib import Path

import pytest

import ndae

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(example, {})
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_the_documented_scenario_runs(tmp_path):
    page = (ROOT / "docs/comparing.md").read_text(encoding="utf-8")
    (tmp_path / "s.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1], encoding="utf-8")
    run = ndae.simulate(ndae.load_case("wscc9"), ndae.read_scenario(tmp_path / "s.toml"))
    assert len(run.pmu.time) == 600 and run.truth["vm_5"].min() < 0.5
