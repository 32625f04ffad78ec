"""Run the notebooks and store their outputs: python docs/_tools/notebooks.py"""

import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for file in sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb")):
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(nbformat.read(file, 4), record_timing=False, resources={"metadata": {"path": folder}})
        notebook = client.execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # the notice of a first compilation is no part of the example
            cell.outputs = [
                output for output in cell.outputs if not output.get("text", "").startswith("ndae: compiling")
            ]
    nbformat.write(notebook, file)
