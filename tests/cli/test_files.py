"""What the command says of a file, and what it gives for many series."""

import io
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxvol as jv

SAMPLES = Path(__file__).parents[1] / "io" / "files" / "samples"
DAX = jv.datasets.dax()
PRICES = pd.DataFrame({"+a": DAX, "b": DAX[::-1].to_numpy()}).rename_axis(columns="symbol")
PRICES.iloc[:100, 1] = PRICES.iloc[500, 1] = float("nan")
RETURNS = jv.to_returns(PRICES, percent=True)


@pytest.fixture(params=["wide", "long"])
def many(request, run):
    table = PRICES if request.param == "wide" else PRICES.stack().dropna().rename("close")
    table.to_csv("two.csv")
    return "two.csv --all --percent"


@pytest.fixture(scope="module")
def fits():
    return jv.fit_many(jv.GARCH(), RETURNS, missing="drop")


def test_it_prints_the_column_the_dates_and_the_dropped_rows(run):
    table = pd.DataFrame({"Close": 2 * DAX, "Adj Close": DAX.mask(DAX.index == "2000-01-04")})
    Path("a.csv").write_text(f"Our prices\n{table.to_csv()}Source: us\n")
    assert run("fit a.csv").splitlines()[1:5] == [
        "  Column   'Adj Close': the adjusted close",
        "  Dates    'date'",
        "  Dropped  lines 1, 1201: text",
        "  Missing  line 5: empty, or marked as missing",
    ]
    reading = run("fit a.csv --json")["reading"]
    assert (reading["columns"], reading["dropped"]) == (["Adj Close"], {"text": "lines 1, 1201"})


@pytest.mark.parametrize("returns", [False, True])
def test_a_split_is_warned_of_once(run, returns):
    prices = DAX.where(DAX.index >= "2004-09-15", 10 * DAX)
    (prices.pct_change().dropna() if returns else prices).to_csv("a.csv")
    [warning] = run(f"forecast a.csv --json {'--returns' * returns}")["reading"]["warnings"]
    assert re.search("at 2004-09-15, which looks like .*10-for-1 split", warning)
    assert run.errors.count("10-for-1") == 1


@pytest.mark.parametrize("name", ["it's (a) $HOME", "x) `y`", 'a "b" \\c'])
def test_a_hint_can_be_pasted_into_a_shell(run, name):
    pd.DataFrame({name: DAX, "other": DAX}).to_csv("a.csv")
    run("fit a.csv", 2)
    hint = re.search(r"as in (--column .*)\. Or", run.errors)[1]
    assert run(f"fit a.csv --json {hint}")["reading"]["columns"] == [name]


def test_all_is_offered_only_where_it_exists(run):
    shutil.copy(SAMPLES / "long.csv", "a.csv")
    run("clone a.csv", 2)
    assert run.errors.endswith("as in --column 'AAA'.\n")


def test_fits_and_forecasts_have_a_row_for_each_series(run, many, fits):
    found = run(f"fit {many} --json --save a.fit")
    assert found["loglikelihood"] == pytest.approx(fits.loglikelihood.to_dict())
    table = pd.read_csv(io.StringIO(run(f"forecast {many} --horizon 3 --csv")), index_col=0)
    assert list(table.index) == ["'+a", "b"]
    ahead = jv.fit(jv.GARCH(), RETURNS["b"].dropna()).forecast(3)
    assert table.loc["b", "value_at_risk"] == pytest.approx(ahead.value_at_risk().iloc[0], 1e-5)
    summed = ahead.value_at_risk(cumulative=True).iloc[-1]
    assert table.loc["b", "cumulative_value_at_risk"] == pytest.approx(summed, 1e-5)
    saved = run("forecast a.fit --horizon 3 --json")["expected_shortfall"]
    assert list(saved.values()) == pytest.approx(table["expected_shortfall"].tolist())
    assert "VaR of 10" in run("forecast a.fit")


def test_a_date_without_a_row_is_no_gap_in_a_long_table_of_returns(run, fits):
    RETURNS.stack().dropna().rename("ret").to_csv("a.csv")
    found = run("fit a.csv --all --returns --json")
    assert found["loglikelihood"] == pytest.approx(fits.loglikelihood.to_dict())


@pytest.mark.slow
def test_the_studies_have_a_row_for_each_series(run, many, fits):
    options = "--window 900 --refit-every 100 --level 0.05"
    found = run(f"backtest {many} {options} --json")
    alone = run(f"backtest two.csv --column b --percent {options} --json")
    assert found["breaches"]["b"] == alone["breaches"]
    assert found["Kupiec"]["b"] == pytest.approx(alone["tests"]["Kupiec"]["pvalue"])
    assert run(f"backtest dax.csv --all {options} --json")["forecasts"] == {"Close": 297}
    found = run(f"bootstrap {many} --draws 20 --json")
    expected = jv.bootstrap(fits, draws=20, seed=0).std_err["b"]
    assert found["std_err"]["b"] == pytest.approx(expected.to_dict())
    found = run(f"select {many} --model arch --model garch --json")
    assert found["best"] == {"+a": "GARCH(p=1, q=1)", "b": "GARCH(p=1, q=1)"}
    assert found["GARCH(p=1, q=1)"]["b"] == pytest.approx(fits["b"].aic)
    for command in (f"backtest {options}", "bootstrap --draws 20", "select --model garch"):
        assert re.search(r"^flat: .*does not vary", run(f"{command} many.csv --all", 3), re.M)


def test_a_name_from_a_file_stays_text(run):
    name = r"@SUM(1)<b>&\input{x}%"
    DAX.rename("close").to_frame().assign(**{"@id": name}).to_csv("a.csv")
    with open("a.csv", "a") as file:
        DAX.to_frame().assign(id="-2+3").to_csv(file, header=False)
    frame = jv.read_file("a.csv", all_columns=True).frame
    report = jv.fit_many(jv.GARCH(), jv.to_returns(frame)).forecast().summary()
    for text in (report.as_csv(), run("fit a.csv --all --csv")):
        assert [line[:2] for line in text.splitlines()] == ["'@", "'@", "'-"]
    assert "@SUM(1)&lt;b&gt;&amp;" in report.as_html()
    assert r"@SUM(1)$<$b$>$\&\textbackslash{}input\{x\}\%" in report.as_latex()


def test_a_price_of_zero_harms_no_other_series(run, fits):
    PRICES.assign(zero=DAX.mask(DAX.index == "2000-01-04", 0)).to_csv("a.csv")
    found = run("fit a.csv --all --percent --json", 3)
    assert found["converged"] == {"+a": True, "b": True, "zero": False}
    assert "'zero' is left out, since its price at 2000-01-04 is not positive" in run.errors
