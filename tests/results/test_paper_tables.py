import re

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.results.report import Report


def latex_rows(report):
    lines = report.as_latex().splitlines()
    return [line.removesuffix(r" \\").split(" & ") for line in lines if line.endswith(r" \\")]


def test_a_grid_has_a_column_for_each_key_and_keeps_its_table():
    design = {"grid": {"alpha[1]": [0.1, 0.25], "omega": {"a_1": 1.0}}, "nobs": 250, "seed": 0}
    grid = jv.monte_carlo_grid(jv.ARCH(mean="zero"), [1, 0], reps=60, **design)
    report = grid.summary()
    head, first, second, *_ = latex_rows(report)
    assert head[:6] == ["alpha{[}1{]}", "omega", "parameter", "bias", "spread", "RMSE"]
    assert first[:3] == [r"$0\rlap{$.1$}\phantom{.25}$", r"a\_1", "omega"]
    assert second[:3] == ["", "", "alpha{[}1{]}"]
    assert second[4] == f"${grid[0.1, 'a_1'].estimates['alpha[1]'].std():.3f}$"
    latex = report.as_latex()
    rules = [r"\toprule", r"\midrule", r"\addlinespace", r"\bottomrule", r"\hline"]
    assert list(map(latex.count, rules)) == [1, 1, 1, 1, 0]
    assert "<th>0.25</th><th>a_1</th><th>omega</th><td>" in report.as_html()
    assert "\n0.25      a_1    omega " in report.as_text()
    assert report.table.index[0] == "0.1, a_1, omega"
    assert "booktabs" not in grid[0.1, "a_1"].summary().as_latex()


def test_no_figure_is_rounded_away_and_a_long_table_breaks_across_pages():
    keys = pd.MultiIndex.from_product([["x"], list("abc")], names=["design", "parameter"])
    values = [[-0.25, 12.5, -0.0001], [-2e-7, 3e-6, 0.95], [np.nan, 0.0, 0.5]]
    table = pd.DataFrame(values, keys, ["p", "q", "r"])
    _, a, b, c = latex_rows(Report("Title", [], table))
    assert a[2] == r"$-0\rlap{$.250$}\phantom{.0{\cdot}10^{-7}}$"
    assert a[4] == "$0.000$"
    assert b[2:] == [r"$-2.0{\cdot}10^{-7}$", r"$3.0{\cdot}10^{-6}$", "$0.950$"]
    assert c[2].startswith(r"$\mbox{--}")
    assert c[3].startswith(r"$0\phantom")
    long = pd.concat(dict.fromkeys(range(13), table), names=["n"])
    assert r"\begin{longtable}" in Report("Title", [], long).as_latex()


@pytest.mark.parametrize("with_keys", [False, True])
@pytest.mark.parametrize("count", [3, 80])
def test_a_table_too_large_for_a_page_is_cut_and_keeps_each_cell_by_its_label(count, with_keys):
    cells = [[f"cell-{i:02}-{j:02}" for j in range(20)] for i in range(count)]
    labels = [f"row-{i:02}" for i in range(count)]
    report = Report("Title", [], pd.DataFrame(cells, [labels] if with_keys else labels))
    latex = report.as_latex()
    assert sorted(re.findall(r"cell-[-\d]+", latex)) == [cell for row in cells for cell in row]
    for label, *row in (row for row in latex_rows(report) if row[0].startswith("row")):
        assert all(cell.startswith(label.replace("row", "cell")) for cell in row)
        # An A4 page is 597 points wide, and a digit of small type 4.6.
        assert 4.6 * len("  ".join([label, *row])) < 597
    floats = re.findall(r"\\begin\{table\}.*?\\end\{table\}", latex, re.S)
    assert floats or "longtable" in latex
    assert all(text.count("row-") <= 36 for text in floats)
    assert latex.count(r"\caption") == 1


def test_columns_under_one_heading_stay_in_one_panel():
    columns = pd.MultiIndex.from_product([list("abcd"), list("xyz")])
    table = pd.DataFrame("0.123 (0.045)", [["first", "second"]], columns)
    spans = re.findall(r"multicolumn\{(\d)\}\{c\}\{(\w)\}", Report("Title", [], table).as_latex())
    assert spans == [("3", name) for name in "abcd"]
