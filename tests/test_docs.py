"""Every example in the manual and every notebook runs."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import grid
import lmi
import ndae
import ndae.models
import pmu_placement
from ndae._cli.main import _COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch, andes_cases):
    """A block that starts with `# name` is saved as that file. A user's own files are the two-area grid's."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    if "grid.raw" in text:
        shutil.copy(andes_cases / "kundur/kundur.raw", "grid.raw")
        shutil.copy(andes_cases / "kundur/kundur_full.dyr", "grid.dyr")
        ndae.simulate(ndae.load_case("grid.raw", dyr="grid.dyr"), ndae.Scenario(duration=2)).pmu.save("pmu.csv")
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.S):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for words in (
                shlex.split(line.replace("python3 run.py", "ndae"), comments=True) for line in block.splitlines()
            ):
                assert words == ["ndae", "test"] or main(words[1:]) == 0, words
        else:
            name, content = re.fullmatch(r"# (\S+)\n(.*)", block, re.S).groups()
            Path(name).write_text(content, encoding="utf-8")
            assert text.count(name) > 1, f"no example uses {name}"
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_reference_names_every_command_and_public_name():
    text = (ROOT / "docs/usage.md").read_text(encoding="utf-8")
    names = {name for package in (grid, lmi, ndae, ndae.models, pmu_placement) for name in package.__all__}
    public = [getattr(package, name) for package in (grid, lmi, ndae, pmu_placement) for name in package.__all__]
    assert [own for own in public if callable(own) and not own.__doc__] == []
    assert [name for name in names | {c.name for c in _COMMANDS} if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.stem)
def test_notebooks_run_and_draw(file, tmp_path):
    notebook = NotebookClient(nbformat.read(file, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
