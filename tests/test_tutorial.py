from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.ipynb"

# What the text says about the results.
CLAIMS = """
assert bit_error_rate < 0.1
assert (fer["Q-BP, 2 bits"] <= fer["Q-BP, 1 bit"]).all()
assert fer["EP, 2 bits"].sum() < fer["Q-BP, 2 bits"].sum() < fer["Q-BP, 1 bit"].sum()
"""


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_what_it_says(tmp_path):
    notebook = nbformat.read(TUTORIAL, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit it without outputs."
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
