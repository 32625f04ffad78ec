"""Every example in the manual and every notebook runs. MkDocs checks the manual's own links."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import ndae
from ndae._cli.parser import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
run_examples = runpy.run_path(str(ROOT / "docs/_tools/pictures.py"))["run_examples"]


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run(page, tmp_path, monkeypatch, andes_cases):
    """The README's own files are the two-area grid's. A `console` block cannot run here, so it is only parsed."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    if page.name == "README.md":
        shutil.copy(andes_cases / "kundur/kundur.raw", "grid.raw")
        shutil.copy(andes_cases / "kundur/kundur_full.dyr", "grid.dyr")
        ndae.simulate(ndae.load_case("grid.raw", dyr="grid.dyr"), ndae.Scenario(duration=2)).pmu.save("pmu.csv")
    run_examples(text)
    for line in re.findall(r"^ndae (.*)", "".join(re.findall(r"```console\n(.*?)```", text, re.S)), re.M):
        assert parse(shlex.split(line)).run


@pytest.mark.parametrize("file", [*sorted(ROOT.glob("*.md")), *NOTEBOOKS], ids=lambda file: file.name)
def test_links_from_outside_the_manual_resolve(file):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", file.read_text(encoding="utf-8")):
        assert (target := file.parent / name).exists(), name
        titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else [""]
        assert anchor in {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}, name


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebooks_store_their_outputs_with_no_path_and_still_run(file, tmp_path):
    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", ())]

    stored = outputs(nbformat.read(file, 4))
    texts = [output.get("text") or output["data"].get("text/plain", "") for output in stored]
    assert not re.search(r"/(tmp|home|root|work|Users)/|site-packages", " ".join(texts))
    fresh = NotebookClient(nbformat.read(file, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    pictures = [
        sum("image/png" in output.get("data", ()) for output in cell_outputs)
        for cell_outputs in (stored, outputs(fresh))
    ]
    assert pictures[0] == pictures[1] > 0
