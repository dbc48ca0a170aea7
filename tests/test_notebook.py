"""gridclear in a fresh Jupyter kernel."""

import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import EXAMPLES, HANG_SECONDS, ROOT

pytestmark = pytest.mark.slow

# Each cell comes with the number of pictures that it must show.
CELLS = {
    "import gridclear; grid = gridclear.Grid('0.1:0.9:0.1', '0.1:0.9:0.1', 0.5, 0.6)": 0,
    "gridclear.plot(grid)": 1,
    "figure = gridclear.plot(grid)": 1,
    "figure": 1,
    "gridclear.plot(grid).savefig('a.png')": 1,
    "gridclear.plot(grid).show()": 1,
    "import matplotlib.pyplot as plt; gridclear.plot(grid); plt.show()": 1,
    "_, (a, b) = plt.subplots(1, 2); gridclear.plot(grid, ax=a); gridclear.plot(grid, ax=b)": 1,
    "for _ in range(18): gridclear.plot(grid, figsize=(3, 3))": 18,
    "import pickle; copy = pickle.dumps(figure)": 0,
}


def execute(notebook, folder, monkeypatch):
    """Run a notebook, and return the outputs of each cell of code."""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(folder / "ipython"))
    NotebookClient(
        notebook, timeout=HANG_SECONDS, resources={"metadata": {"path": folder}}
    ).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def of_code(cells):
    return nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", {})]


def test_the_tutorial_runs_and_shows_its_pictures(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "docs/research.ipynb", as_version=4)
    outputs = [output for cell in execute(notebook, tmp_path, monkeypatch) for output in cell]
    assert len(shown(outputs, "image/png")) == 3
    assert (tmp_path / "worst_gap.pdf").read_bytes().startswith(b"%PDF")
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    printed = "".join(output.get("text", "") for output in outputs)
    for headline in ("16.3%", "19.2%"):
        assert f"{headline} at ρ = 0.5" in printed
        assert headline in (ROOT / "README.md").read_text("utf-8")
    assert len([text for text in shown(outputs, "text/plain") if text.startswith("100% |")]) == 1


def test_each_figure_appears_once(tmp_path, monkeypatch):
    outputs = execute(of_code(CELLS), tmp_path, monkeypatch)
    assert dict(zip(CELLS, (len(shown(o, "image/png")) for o in outputs), strict=True)) == CELLS


def test_what_a_cell_shows_of_grids_curves_fits_and_advice(tmp_path, monkeypatch):
    shutil.copy(EXAMPLES / "orders.csv", tmp_path)
    cells = {
        "import gridclear as g; g.Grid(1, [0.5, 2], 0.5, demand={'<b>': 'linear'})": "&lt;b&gt;",
        "g.Demand.linear(900, 4.5)": "<polyline",
        "g.Demand.read('orders.csv', product='V-310')": "mostly borrowed",
        "g.advise(g.Grid(100, 60, [0.55, 0.8], 950, demand='linear:a=1540,b=7.8'))": "Charge 100",
        "g.solve(0.3, 0.1, 0.8)": "3 rationed",
    }
    for outputs, text in zip(
        execute(of_code(cells), tmp_path, monkeypatch), cells.values(), strict=True
    ):
        assert text in shown(outputs, "text/html")[0]
