"""The command with a model of several series gives the library's numbers."""

import os

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli import arguments, model_names

DCC = jv.DCC(jv.GARCH())
FILE = "pair.csv --returns"


@pytest.fixture(scope="module")
def pair():
    params = {"C": [[0.3, 0], [0.15, 0.25]], "a": 0.09, "g": 0.85}
    returns = jv.simulate(jv.BEKK("scalar"), params, 1000, seed=1).returns
    dates = pd.bdate_range("2020-01-01", periods=len(returns), name="Date")
    return pd.DataFrame(returns.round(6), dates, ["stocks", "bonds"])


@pytest.fixture(scope="module")
def fit(pair):
    return jv.fit(DCC, pair)


@pytest.fixture(autouse=True)
def written(run, pair):
    pair.to_csv("pair.csv")


@pytest.mark.parametrize(
    ("name", "flags", "model"),
    [
        ("ccc", {}, jv.CCC(jv.GARCH())),
        ("dcc(garch(2,1))", {"dist": "t"}, jv.DCC(jv.GARCH(2, 1, dist="t"))),
        ("dcc(gjr,dist=t,asymmetric=true)", {}, jv.DCC(jv.GJR(), dist="t", asymmetric=True)),
        ("bekk", {}, jv.BEKK()),
        ("bekk(kind=scalar)", {}, jv.BEKK("scalar")),
        ("bekk(diagonal)", {"mean": "constant"}, jv.BEKK("diagonal", mean="constant")),
    ],
)
def test_names(name, flags, model):
    assert model_names.read_model(name, arguments.ModelDetails(**flags)) == model


def test_a_fit_is_saved_and_its_portfolio_is_forecast(run, fit):
    found = run(f"fit {FILE} --model dcc --save a.fit --plot a.png --json")
    assert found["params"] == pytest.approx(fit.params.to_dict(), rel=1e-5)
    assert os.path.getsize("a.png") > 10_000
    for flag, weights in {"": [0.5, 0.5], "0.7,0.3": [0.7, 0.3], "bonds=2": [0, 2]}.items():
        ahead = run(f"forecast a.fit --horizon 1 --json {flag and '--portfolio'} {flag}")
        assert list(ahead["portfolio"].values()) == weights
        expected = fit.forecast(1).portfolio(weights).value_at_risk(0.01)
        assert ahead["value_at_risk"] == pytest.approx(expected.tolist(), rel=1e-5)
    assert "holds 0.5 of stocks, 0.5 of bonds." in run(f"forecast {FILE} --model dcc")


def test_select_ranks_them(run, fit):
    found = run(f"select {FILE} --model ccc --model dcc --json")
    assert found["models"][repr(DCC)]["bic"] == pytest.approx(fit.bic)
    assert found["best"] == repr(DCC)


@pytest.mark.slow
def test_the_studies_are_the_librarys(run, pair, fit):
    found = run(f"backtest {FILE} --model dcc --window 800 --refit-every 100 --level 0.1 --json")
    book = jv.rolling(DCC, pair, window=800, refit_every=100).portfolio([0.5, 0.5])
    assert found["breaches"] == book.breaches(0.1).sum()
    assert found["losses"]["qlike"] == pytest.approx(book.loss("qlike").mean(), rel=1e-5)
    found = run(f"bootstrap {FILE} --model dcc --draws 20 --json")
    expected = jv.bootstrap(fit, draws=20, seed=0).std_err
    assert found["std_err"] == pytest.approx(expected.to_dict(), rel=1e-3)
    found = run(f"study {FILE} --model dcc --reps 8 --json")
    assert found["params"] == pytest.approx(fit.params.to_dict(), rel=1e-5)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"fit {FILE} --model dcc --all", "all together"),
        (f"fit {FILE} --model dcc --column stocks", "takes them all together"),
        (f"fit {FILE} --model 'dcc(1,1)'", "as dcc(garch)"),
        (f"clone {FILE} --model bekk", "a model of one series"),
        (f"fit {FILE} --model 'dcc(bekk)'", "garch"),
        (f"fit {FILE} --model 'bekk(round)'", "diagonal"),
        (f"select {FILE} --model dcc --model garch", "do not compare"),
        (f"backtest {FILE} --model dcc --portfolio 1,2,3", "stocks, bonds"),
        (f"backtest {FILE} --model dcc --portfolio gold=1", "stocks, bonds"),
        ("forecast dax.csv --portfolio 1", "several series"),
    ],
)
def test_bad_input(run, line, cause):
    run(line, code=2)
    assert cause in run.errors
