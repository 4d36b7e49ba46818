import io
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli import arguments, model_names
from jaxvol.cli.main import main
from tests.support import dax


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.GARCH(), dax())


def test_fit_says_what_it_read_and_gives_the_librarys_numbers(run, fit):
    text = run("fit dax.csv --percent --plot a.png --annualize 252 --save a.fit")
    assert "1,198 rows" in text
    assert "as prices, giving 1,197 log returns in percent" in text
    assert f"{fit.loglikelihood:.4f}" in text
    assert os.path.getsize("a.png") > 10_000
    assert jv.load("a.fit").params.equals(fit.params)
    found = run("fit returns.csv --returns --json")
    assert found["params"] == fit.params.to_dict()
    assert "as returns" in run.errors
    assert run("fit dax.csv --json")["params"]["omega"] == pytest.approx(fit.params["omega"] / 1e4)
    assert pd.read_csv(io.StringIO(run("fit dax.csv --percent --csv")))[
        "std_err"
    ].tolist() == pytest.approx(fit.std_err.tolist())


@pytest.mark.parametrize(
    ("name", "flags", "model"),
    [
        ("GJR(2, 1, 1, targeting=true)", {}, jv.GJR(2, targeting=True)),
        ("figarch(0,1,truncation=500)", {"dist": "jsu"}, jv.FIGARCH(0, 1, 500, dist="jsu")),
        ("harch(1,10)", {}, jv.HARCH([1, 10])),
        ("harch(3)", {}, jv.HARCH(3)),
        ("beta-t-egarch(2,leverage=true)", {}, jv.BetaTEGARCH(leverage=True, components=2)),
        ("garchmidas(52,period=W)", {"mean": "zero"}, jv.GARCHMIDAS(52, "W", mean="zero")),
        ("markovswitching", {}, jv.MarkovSwitching()),
        (
            "markovswitching(gjr,3)",
            {"dist": "t"},
            jv.MarkovSwitching(jv.GJR(mean="zero", dist="t"), 3),
        ),
    ],
)
def test_a_models_options_stand_in_its_brackets(name, flags, model):
    assert model_names.read_model(name, arguments.ModelDetails(**flags)) == model


def test_a_realized_variance_and_a_driver_are_columns_of_the_file(run):
    prices, y = jv.datasets.dax(), dax()
    realized, driver = (
        (y**2).ewm(alpha=0.3).mean() + 0.1,
        np.sin(prices.index.month + prices.index.year),
    )
    prices.to_frame("Close").assign(rv=realized, macro=driver).to_csv("more.csv")
    found = run("fit more.csv --column Close --percent --model realizedgarch --realized rv --json")
    expected = jv.fit(jv.RealizedGARCH(), y, realized=realized)
    assert found["loglikelihood"] == pytest.approx(expected.loglikelihood)
    found = run(
        "forecast more.csv --column Close --percent --model garchmidas(4) --midas-x macro --json"
    )
    expected = jv.fit(jv.GARCHMIDAS(4), y, midas_x=driver[1:])
    assert found["variance"] == pytest.approx(expected.forecast(10).variance.tolist(), rel=1e-5)


def test_all_columns_with_one_that_fails(run, fit):
    found = run("fit many.csv --all --percent --json", 3)
    assert found["params"]["@a"] == pytest.approx(fit.params.to_dict())
    assert found["converged"] == {"@a": True, "b": True, "flat": False}
    assert found["params"]["flat"]["omega"] is None
    assert "warning: 1 of 3 series" in run.errors
    assert "\n'@a," in run("fit many.csv --all --csv", 3)


def test_forecast_from_prices_and_from_a_saved_fit(run, fit):
    found = run(
        "forecast dax.csv --percent --horizon 3 --level 0.05 --json --save a.fit --plot a.svg"
    )
    assert found["variance"] == fit.forecast(3).variance.tolist()
    assert found["value_at_risk"] == fit.forecast(3).value_at_risk(0.05).tolist()
    assert found["date"] == ["2004-09-20", "2004-09-21", "2004-09-22"]
    assert run("forecast a.fit --horizon 3 --json")["variance"] == found["variance"]
    assert "2004-10-01" in run("forecast a.fit")
    run("forecast a.fit --model gjr", 2)
    run("fit a.fit", 2)
    assert "only forecast takes" in run.errors
    fewer = run("forecast a.fit --horizon 2 --reps 500 --json")["value_at_risk"]
    assert fewer == fit.forecast(2, reps=500).value_at_risk().tolist()
    short, ahead = run("forecast a.fit --horizon 3 --tail upper --json"), fit.forecast(3)
    assert short["value_at_risk"] == ahead.value_at_risk(tail="upper").tolist()
    assert short["expected_shortfall"] == ahead.expected_shortfall(tail="upper").tolist()
    summed = ahead.value_at_risk(cumulative=True, tail="upper")
    assert short["cumulative_value_at_risk"] == summed.tolist()
    assert "short position" in run("forecast a.fit --tail upper")


def test_cogarch_takes_its_gaps_from_the_dates(run):
    found = run("forecast dax.csv --model cogarch --percent --horizon 2 --json")
    fit = jv.fit(jv.COGARCH(), dax(), dt=jv.time_gaps(jv.datasets.dax()))
    np.testing.assert_allclose(found["variance"], fit.forecast(2, dt=[3, 1]).variance)
    run("fit returns.csv --returns --model cogarch")
    assert "The first return is left out" in run.errors

    years = jv.time_gaps(jv.datasets.dax(), unit="365D")
    jv.fit(jv.COGARCH(), dax(), dt=years).save("years.fit")
    in_years = run("forecast years.fit --horizon 2 --json")
    np.testing.assert_allclose(in_years["variance"], found["variance"], rtol=1e-5)
    jv.fit(jv.COGARCH(), dax(), dt=years**0.5).save("other.fit")
    run("forecast other.fit", 2)
    assert "Pass --dt" in run.errors


def test_files_are_written_though_the_pipe_is_closed(run, monkeypatch):
    def closed(text, file=None):
        if file is None:
            raise BrokenPipeError

    monkeypatch.setattr("jaxvol.cli.outputs.print", closed, raising=False)
    main(["fit", "dax.csv", "--csv", "--save", "a.fit"])
    assert jv.load("a.fit").converged


@pytest.mark.parametrize("command", ["bootstrap", "study"])
def test_a_failed_first_fit_is_printed_and_not_built_on(run, command):
    dax().where(np.arange(1197) < 600, 0).to_csv("stale.csv")
    assert run(f"{command} stale.csv --returns --json --save a.fit", 3)["converged"] is False
    assert "no file is written" in run.errors
    assert not os.path.exists("a.fit")


@pytest.mark.slow
def test_the_studies(run, fit):
    found = run("backtest dax.csv --percent --window 1000 --refit-every 50 --level 0.05 --json")
    rolled = jv.rolling(jv.GARCH(), dax(), window=1000, refit_every=50)
    assert found["tests"]["Kupiec"]["pvalue"] == rolled.backtest(0.05).pvalue["Kupiec"]
    short = "backtest dax.csv --percent --window 1000 --refit-every 50 --level 0.05 --tail upper"
    found, table = run(f"{short} --json"), pd.read_csv(io.StringIO(run(f"{short} --csv")))
    assert found["breaches"] == rolled.breaches(0.05, tail="upper").sum()
    upper = rolled.backtest(0.05, tail="upper")
    assert found["tests"]["Kupiec"]["pvalue"] == upper.pvalue["Kupiec"]
    np.testing.assert_allclose(table["value_at_risk"], rolled.value_at_risk(0.05, tail="upper"))
    assert str(rolled.summary(0.05, tail="upper")) in run(short)
    assert "Christoffersen" in run("backtest dax.csv --refit-every 200 --plot b.png")
    found = run("bootstrap dax.csv --percent --draws 30 --seed 4 --json")
    assert found["std_err"] == jv.bootstrap(fit, draws=30, seed=4).std_err.to_dict()
    found = run("select dax.csv --model arch --model garch(1,1) --json")
    assert found["best"] == "GARCH(p=1, q=1)"
    assert "best first" in run("select dax.csv --model arch --model garch")
    assert run("study dax.csv --percent --reps 5 --json")["params"] == fit.params.to_dict()
    assert len(run("study --params 0,0.1,0.1,0.8 --nobs 1197 --reps 5 --csv").splitlines()) == 6
    found = run("clone dax.csv --percent --clones 100 --json")
    assert abs(found["params"]["beta[1]"] - fit.params["beta[1]"]) < 0.1 * fit.std_err["beta[1]"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit .", "."),
        ("fit", "Missing argument"),
        ("fly dax.csv", "No such command"),
        ("fit dax.csv --colour red", "No such option"),
        ("fit many.csv", "--column"),
        ("fit dax.csv --column Open", "Close"),
        ("fit returns.csv", "pass --returns"),
        ("fit returns.csv --returns --percent", "no effect"),
        ("fit dax.csv --model grach", "Did you mean 'garch'"),
        ("fit dax.csv --model gjr(1,1)", "orders (p, o, q)"),
        ("fit dax.csv --model garch(a)", "must be numbers"),
        ("fit dax.csv --model garch(target=true)", "Did you mean 'targeting'"),
        ("fit dax.csv --model garch(targeting=1+1)", "a word or a number"),
        ("fit dax.csv --model betategarch --dist t", "--dist has no effect"),
        ("fit dax.csv --model realizedgarch", "pass --realized COLUMN"),
        ("fit many.csv --all --realized b", "belongs to one series"),
        ("fit dax.csv --model garch(500,1)", "limited to 100"),
        ("fit dax.csv --dist student", "--dist"),
        ("fit dax.csv --mean ar", "arma(p,q)"),
        ("fit dax.csv --dt 1", "no effect"),
        ("fit dax.csv --json --csv", "not both"),
        ("fit dax.csv --save dax.csv", "would overwrite"),
        ("fit ~/dax.txt --save dax.txt", "another file of this command"),
        ("fit dax.csv --save dax.txt", "not a saved result"),
        ("fit dax.csv --csv --save table.csv", "use --csv >"),
        ("fit dax.csv --annualize 252", "without --plot"),
        ("backtest dax.csv --window 1196", "leaves one forecast"),
        ("backtest dax.csv --model loggarch --window 250", "Raise --level or --window"),
        ("fit dax.csv --save no/where", "does not exist"),
        ("fit dax.csv --plot a.txt", "must end in"),
        ("fit many.csv --all --plot a.png", "draws one fit"),
        ("forecast many.csv --all --plot a.png", "draws one fit"),
        ("select many.csv", "read them all, with --all"),
        ("fit dax.csv --table 2", "--table 2, but the file has 1 table"),
        ("forecast dax.csv --horizon 0", "at least 1"),
        ("forecast dax.csv --horizon x", "'--horizon'"),
        ("forecast dax.csv --level 99", "such as 0.01"),
        ("forecast dax.csv --tail right", "'upper'"),
        ("backtest dax.csv --window 5000", "leaves none"),
        ("clone dax.csv --clones 1;2", "must be numbers"),
        ("study", "one of the two"),
        ("study --params 1,2", "hold 4 values"),
        ("study --params 0,0.1,0.1,0.8 --returns", "no effect without FILE"),
    ],
)
def test_bad_input_gets_one_line_and_code_2(run, line, message):
    run(line, 2)
    assert message in run.errors
    assert run.errors.startswith("error: ")
    assert run.errors.count("\n") == 1


def test_the_help_lists_every_model():
    known = {*model_names._MODELS, *model_names._JOINT_MODELS}
    assert set(re.split(", | or ", arguments._MODELS)) == known


def test_help_needs_no_jax():
    code = "import sys; from jaxvol.cli.main import main; main(['--help']); main(['fit', '--help'])"
    code += "; assert not {'jax', 'pandas'} & set(sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert all(word in done.stdout for word in ("backtest", "demo", "--column", "Exit codes"))


@pytest.mark.slow
def test_a_new_process_keeps_its_compiled_code(tmp_path):
    jv.datasets.dax().to_csv(tmp_path / "dax.csv")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "TF_"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [
        sys.executable,
        "-m",
        "jaxvol",
        "fit",
        str(tmp_path / "dax.csv"),
        "--model",
        "logarch",
    ]
    for _ in range(2):
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        assert done.stderr == ""
        assert any((tmp_path / "jaxvol").iterdir())


def test_all_columns_of_prices_bridge_their_own_holidays(run):
    prices = pd.DataFrame({"a": jv.datasets.dax(), "b": jv.datasets.dax()})
    prices.iloc[100, 0] = prices.iloc[200, 1] = np.nan
    prices.to_csv("two.csv")
    alone = run("fit two.csv --column a --json")["loglikelihood"]
    assert run("fit two.csv --all --json")["loglikelihood"]["a"] == pytest.approx(alone, abs=1e-7)
    jv.to_returns(prices).to_csv("gaps.csv")
    run("fit gaps.csv --all --returns", 2)
    assert "--drop-missing" in run.errors
