"""What a user sees in Jupyter, shown with a real kernel."""

import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

pytestmark = pytest.mark.slow

CELLS = {
    "data": "import jaxvol as jv\ny = jv.to_returns(jv.datasets.dax())",
    "fit": "fit = jv.fit(jv.GARCH(), y)\nfit",
    "plot": "fit.plot()",
    "kept plot": "figure = fit.plot_residuals()",
    "plot again": "figure",
    "bar": "fits = jv.fit_many(jv.GARCH(), {'a': y, 'b': y}, progress=True)",
    "long work": (
        "import time\n"
        "slow = lambda y: time.sleep(2.5) or 0\n"
        "study = jv.monte_carlo(fit.model, fit.params, nobs=50, reps=1, seed=0, statistic=slow)"
    ),
}


@pytest.fixture(scope="module")
def outputs():
    notebook = new_notebook(cells=[new_code_cell(code) for code in CELLS.values()])
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)
        NotebookClient(notebook, timeout=300).execute()
    return {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}


def test_a_result_is_a_table(outputs):
    [shown] = outputs["fit"]
    assert "<th>alpha[1]</th>" in shown.data["text/html"]


@pytest.mark.parametrize("cell", ["plot", "kept plot", "plot again"])
def test_a_figure_is_shown_once(outputs, cell):
    [shown] = outputs[cell]
    assert "image/png" in shown.data


def test_a_bar_needs_no_widgets_and_stays_only_if_it_was_asked_for(outputs):
    [asked], [unasked] = outputs["bar"], outputs["long work"]
    assert '<progress value="2" max="2">' in asked.data["text/html"]
    assert unasked.data == {"text/html": ""}
