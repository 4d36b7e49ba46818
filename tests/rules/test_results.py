"""Every result survives pickle and a spawned process, and says what its figures leave out."""

import copy
import multiprocessing
import pickle
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.results.report import Reported
from tests.rules.everything import MULTIVARIATE, UNIVARIATE, fitted, name, public, table

ARCH, FACTOR = jv.ARCH(mean="zero"), 1.0
SHORT = {"chains": 2, "draws": 20, "warmup": 20, "seed": 0}
DESIGN = {"nobs": 50, "reps": 23, "seed": 0}


def y():
    return table()["a"]


def sometimes(sample):
    """It fails in 7 of the 23 samples of ``DESIGN``."""
    firsts = jv.simulate(ARCH, [1, 0.3], **DESIGN).returns[0]
    return np.nan if sample[0] < np.sort(firsts)[7] - 1e-9 else sample[0]


def with_failed_draws():
    """Seven draws have all their weight on one row, which cannot determine two parameters."""
    weights = np.random.default_rng(0).uniform(size=(700, 23))
    weights[:, :7] = np.eye(700, 1, -5)
    return jv.bootstrap(jv.fit(ARCH, y(), method="linear"), scheme=weights).apply(
        lambda p: p["omega"]
    )


def with_missing_forecasts():
    return jv.rolling(ARCH, y(), window=680, refit_every=20, variance_x=np.arange(700) >= 693)


def smooth():
    second = jv.smooth_function(y(), [(2,)], lambda m: m[0], draws=23).estimates
    edge = np.sort(second)[6:8].mean()
    return jv.smooth_function(y(), [(2,)], lambda m: jax.numpy.log(m[0] - edge), draws=23)


# For each class: how to make one, and whether 7 of its cases then fail.
RESULTS = {
    jv.Fit: (lambda: jv.fit(ARCH, y(), constraints=lambda p: 0.5 - p["alpha[1]"]), False),
    jv.PanelFit: (lambda: jv.fit_many(ARCH, np.c_[table(), np.zeros((700, 7))]), True),
    jv.IndirectFit: (lambda: jv.indirect_inference(ARCH, y(), auxiliary=ARCH, seed=0), False),
    jv.MultiFit: (lambda: fitted(jv.DCC(jv.GARCH())), False),
    jv.MultiLogFit: (lambda: fitted(jv.MultiLogGARCH()), False),
    jv.BEKKFit: (lambda: fitted(jv.BEKK("scalar")), False),
    jv.Forecast: (lambda: fitted(jv.DCC(jv.GARCH())).forecast(2).portfolio([1, 1, 1]), False),
    jv.MultiForecast: (lambda: fitted(jv.MultiLogARCH()).forecast(), False),
    jv.Simulation: (lambda: jv.simulate(ARCH, [1, 0.3], **DESIGN), False),
    jv.MultiSimulation: (
        lambda: jv.simulate(jv.DCC(jv.GARCH()), fitted(jv.DCC(jv.GARCH())).params, 9, seed=0),
        False,
    ),
    jv.UnconditionalMoments: (lambda: jv.unconditional_moments(ARCH, [1, 0.3]), False),
    jv.ErrorMoments: (lambda: jv.error_moments("t", [5]), False),
    jv.AsymptoticDistribution: (
        lambda: jv.asymptotic_distribution(jv.LogARCH(), [0, 0.3], 9),
        False,
    ),
    jv.HypothesisTest: (lambda: with_missing_forecasts().backtest(0.2), True),
    jv.Bootstrap: (with_failed_draws, True),
    jv.PanelBootstrap: (lambda: jv.bootstrap(result(jv.PanelFit), draws=5, seed=0), True),
    jv.PredictiveForecast: (lambda: result(jv.Bootstrap).forecast(2), True),
    jv.PanelPredictiveForecast: (lambda: result(jv.PanelBootstrap).forecast(2), True),
    jv.MultiBootstrap: (lambda: jv.bootstrap(fitted(jv.DCC(jv.GARCH())), draws=9, seed=0), False),
    jv.MonteCarlo: (lambda: jv.monte_carlo(ARCH, [1, 0.3], statistic=sometimes, **DESIGN), True),
    jv.MonteCarloGrid: (
        lambda: jv.monte_carlo_grid(
            ARCH, [1, 0.3], grid={"omega": [1]}, statistic=sometimes, **DESIGN
        ),
        True,
    ),
    jv.Rolling: (with_missing_forecasts, True),
    jv.PanelRolling: (
        lambda: jv.rolling(ARCH, table(), window=680, refit_every=20, horizon=2),
        False,
    ),
    jv.OriginForecasts: (lambda: result(jv.Fit).forecast(2, start=690), False),
    jv.PanelForecast: (lambda: result(jv.PanelFit).forecast(2), False),
    jv.MultiRolling: (lambda: jv.rolling(jv.CCC(ARCH), table(), window=680, refit_every=10), False),
    jv.ModelConfidenceSet: (
        lambda: jv.model_confidence_set(table().iloc[:99].shift(7) ** 2, seed=0, draws=100),
        True,
    ),
    jv.Comparison: (
        lambda: jv.compare([jv.rolling(ARCH, y(), window=n, refit_every=20) for n in (660, 680)]),
        False,
    ),
    jv.Gets: (lambda: jv.gets(jv.LogARCH(3), y(), diagnostics=False), False),
    jv.SmoothEstimate: (smooth, True),
    jv.Posterior: (lambda: jv.posterior(ARCH, y(), **SHORT), False),
    jv.Cloning: (lambda: jv.data_clone(ARCH, y(), clones=2, **SHORT), False),
}
QUICK = jv.Fit, jv.Forecast, jv.Bootstrap, jv.Rolling, jv.MonteCarloGrid, jv.HypothesisTest
KINDS = [
    pytest.param(k, marks=[pytest.mark.slow] * (k not in QUICK), id=k.__name__) for k in RESULTS
]


@cache
def result(kind):
    with warnings.catch_warnings(action="ignore"):
        return RESULTS[kind][0]()


def described(found):
    """A result's summary, and the result itself for the way back."""
    return str(found), found


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


def test_every_result_class_is_listed():
    assert set(public(Reported)) == set(RESULTS)


@pytest.mark.parametrize("kind", KINDS)
def test_pickle(kind):
    found = result(kind)
    assert type(found) is kind
    # Once before anything that is computed on demand has been read, and once after.
    for again in (pickle.loads(pickle.dumps(found)), copy.deepcopy(described(found)[1])):
        assert type(again) is kind
        assert str(again) == str(found)


@pytest.mark.parametrize("kind", [x for x in KINDS if hasattr(x.values[0], "save")])
def test_save_and_load(kind, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        result(kind).save(tmp_path / "file")
        loaded = jv.load(tmp_path / "file")
        assert type(loaded) is kind
        assert str(loaded) == str(result(kind))


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS, ids=lambda kind: kind.__name__)
def test_a_spawned_process(kind, pool):
    there, back = pool.submit(described, result(kind)).result()
    assert there == str(back) == str(result(kind))


@pytest.mark.slow
@pytest.mark.parametrize("model", UNIVARIATE + MULTIVARIATE, ids=name)
def test_every_models_fit_and_forecast(model):
    for found in (fitted(model), fitted(model).forecast(3, reps=1000)):
        assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_local_class_is_pickled_as_it_stood_and_is_left_as_it_is(monkeypatch):
    class Local(jv.ARCH):
        def news(self, params, shock, level):
            return (FACTOR * shock**2,)

    news, fit = Local.news, jv.fit(Local(mean="zero"), y(), fixed=[1, 0.3])
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    again = pickle.loads(pickle.dumps(fit))
    right = jv.fit(ARCH, y(), fixed=[1, 0.3]).conditional_volatility
    np.testing.assert_allclose(again.conditional_volatility, right, rtol=1e-9)
    assert Local.news is news


@pytest.mark.parametrize("kind", [x for x in KINDS if RESULTS[x.values[0]][1]])
def test_a_summary_counts_the_cases_that_it_leaves_out(kind):
    report = result(kind).summary()
    words = " ".join([*map(" ".join, report.facts), *report.notes])
    shares = report.table.get("failed", [])
    assert re.search(r"\b7 (failed|did not|rows are left out)|finite 7\b", words) or (
        list(shares) == [7 / 23]
    )


def test_a_missing_forecast_is_no_safe_day():
    rolled = result(jv.Rolling)
    breaches = rolled.breaches(0.4)
    assert (
        breaches.isna().tolist() == (rolled.source == "none").tolist() == [False] * 13 + [True] * 7
    )
    assert breaches.mean() == (rolled.actual < -rolled.value_at_risk(0.4)).sum() / 13 > 0
    assert rolled.to_frame()["breaches"].isna().sum() == rolled.loss().isna().sum() == 7
    assert "7 rows are left out" in jv.diebold_mariano(rolled.loss(), 0 * rolled.actual).notes[0]
