"""Every model gives the same answers on the three routes, on series that are hard to fit."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from experiments.hard_problems import SIMULATED, problems
from jaxvol.models import catalogue
from jaxvol.models.base import Output
from tests.manual import nagarch
from tests.rules.everything import beside
from tests.support import WILD, S, dax

ROUTES = ("small", "medium", "large")
NOBS = 1000
MODELS = {
    "GARCH": (jv.GARCH(), {}),
    "ARCH": (jv.ARCH(3, mean="zero"), {}),
    "linear": (jv.ARCH(3, mean="zero"), {"method": "linear"}),
    "IGARCH": (jv.IGARCH(), {}),
    "GJR": (jv.GJR(dist="skewt"), {"bounds": {"omega": (1e-9, None)}}),
    "EGARCH": (jv.EGARCH(dist="t"), {}),
    "APARCH": (jv.APARCH(), {}),
    "ARMA": (jv.GARCH(mean=jv.ARMA(1, 1), dist="ged"), {"constraints": "finite_kurtosis"}),
    # With the outlier it follows a curved ridge for about as long as the default limit allows, so
    # that rounding errors would decide whether it arrives.
    "your own": (nagarch(), {"max_iterations": 2000}),
    "FIGARCH": (jv.FIGARCH(truncation=200), {}),
    "HARCH": (jv.HARCH(), {}),
    "ComponentGARCH": (jv.ComponentGARCH(mean="zero"), {}),
    "BetaTEGARCH": (jv.BetaTEGARCH(leverage=True), {}),
    "RealizedGARCH": (jv.RealizedGARCH(mean="zero"), {}),
    "GARCHMIDAS": (jv.GARCHMIDAS(6, 10, mean="zero"), {}),
    "MarkovSwitching": (jv.MarkovSwitching(jv.ARCH(mean="zero")), {}),
    "LogGARCH": (jv.LogGARCH(mean="constant"), {}),
    "LogARCH": (jv.LogARCH(lags=2), {}),
    "COGARCH": (jv.COGARCH(), {"dt": np.tile([1.0, 1, 1, 1, 3], NOBS // 5)}),
    "GARCHDiffusion": (jv.GARCHDiffusion(nodes=32), {"dt": 1}),
}
# Where the data do not single out one point, rounding errors choose. With a cusp at every
# observation the routes can end at neighbouring maxima. On a ridge only their likelihoods agree.
CUSPED = {"APARCH": "delta < 1"}
FLAT = {"GARCHDiffusion": "alpha == 0", "COGARCH": "eta > 10"}
FLAT |= {
    "FIGARCH": "d == 0 and abs(phi - beta) < 1e-9",
    "ComponentGARCH": "`alpha[1]` == 0 or phi == 0",
    "GARCHMIDAS": "`alpha[1]` + abs(`gamma[1]`) < 1e-9 or w2 > 100",
}


def hard_panel():
    """Nearly integrated, with no ARCH, with t(3) errors, with zeros, a break, an outlier..."""
    series = {f"{kind} {i}": y for i, (kind, y) in enumerate(problems(15, list(SIMULATED)))}
    time, y = np.arange(NOBS), S[:NOBS]
    series |= {
        "DAX": dax().to_numpy()[:NOBS],
        "infinite kurtosis": WILD,
        "tenfold break": np.where(time < NOBS // 2, y, 10 * y),
        "outlier": np.where(time == 400, 40.0, y),
        "zeros": np.where(np.random.default_rng(0).random(NOBS) < 0.4, 0.0, y),
        "small units": 1e-3 * y,
        "large units": 1e3 * y,
        "short": y[:100],
        "constant": np.ones(NOBS),
    }
    return pd.DataFrame({name: pd.Series(y) for name, y in series.items()})


def two_components():
    """Six series with a short and a long run, since most of the hard ones have only one."""
    params = {"omega": 0.015, "alpha[1]": 0.2, "beta[1]": 0.4, "rho": 0.985, "phi": 0.07}
    model = jv.ComponentGARCH(mean="zero")
    paths = [jv.simulate(model, params, NOBS, seed=seed).returns for seed in range(6)]
    return pd.DataFrame({f"two components {i}": np.asarray(y) for i, y in enumerate(paths)})


def on_each_route(monkeypatch, work, routes=ROUTES):
    found = []
    for route in routes:
        monkeypatch.setenv("JAXVOL_ROUTE", route)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jv.ConvergenceWarning)
            found.append(work())
    return found


def assert_agree(one, other):
    """To 1e-6: of the estimate's size, or of 1 if that is larger."""
    np.testing.assert_allclose(np.asarray(one), np.asarray(other), rtol=1e-6, atol=1e-6)


def test_every_built_in_model_of_one_series_is_listed():
    built_in = set(catalogue.univariate())
    assert built_in <= {type(model) for model, _ in MODELS.values()}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "GARCH")) for name in MODELS]
)
def test_hard_series(name, monkeypatch):
    model, options = MODELS[name]
    panel = hard_panel()
    if name == "ComponentGARCH":
        panel = panel.join(two_components())
    options = options | (beside(model, panel) if model.uses_realized else {})
    *others, large = on_each_route(monkeypatch, lambda: jv.fit_many(model, panel, **options))
    none = pd.Series(False, panel.columns)
    rough, flat = (large.params.eval(x[name]) if name in x else none for x in (CUSPED, FLAT))
    good = large.converged & ~rough
    assert (good & ~flat).sum() >= len(good) // 3
    for fits in others:
        assert fits.converged[~rough].equals(good[~rough])
        gap = (fits.loglikelihood - large.loglikelihood).abs()
        assert gap[good].max() < 1e-6
        assert_agree(fits.params[good & ~flat], large.params[good & ~flat])
        # A likelihood ratio of 1 is a move of one standard error.
        assert (2 * gap[rough] < 1).all()


@pytest.mark.parametrize(
    "model",
    [
        jv.CCC(jv.GARCH()),
        jv.DCC(jv.GARCH()),
        pytest.param(jv.MultiLogARCH(), marks=pytest.mark.slow),
        pytest.param(jv.MultiLogGARCH(), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_several_series(model, monkeypatch):
    panel = hard_panel()[["DAX", "infinite kurtosis", "outlier"]] @ np.triu(np.full((3, 3), 0.5))
    *others, large = on_each_route(monkeypatch, lambda: jv.fit(model, panel))
    assert large.converged
    for fit in others:
        assert_agree(fit.params, large.params)


@pytest.mark.slow
def test_studies_and_their_standard_errors(monkeypatch):
    def work():
        fit = jv.fit(jv.GARCH(), S[:NOBS])
        study = jv.monte_carlo(fit.model, fit.params, nobs=NOBS, reps=30, seed=0)
        return [
            fit.std_err,
            study.estimates,
            study.std_err,
            jv.bootstrap(fit, draws=30, seed=0).estimates,
            jv.bootstrap(fit, scheme="residual", draws=30, seed=0).estimates,
            jv.rolling(fit.model, S[: NOBS + 30], window=NOBS).variance,
        ]

    *others, large = on_each_route(monkeypatch, work)
    for found in others:
        for one, other in zip(found, large, strict=True):
            assert_agree(one, other)


@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_series_has_the_same_digits_whatever_lies_beside_it(route, monkeypatch):
    monkeypatch.setenv("JAXVOL_ROUTE", route)
    panel = hard_panel().drop(columns="constant")
    together = jv.fit_many(jv.GARCH(), panel).params
    for name in ("DAX", "outlier", "no ARCH 1"):
        np.testing.assert_array_equal(jv.fit(jv.GARCH(), panel[name]).params, together.loc[name])


class _Last(NamedTuple):
    y: jnp.ndarray


class _RootOfLast(jv.Model):
    """σ² = omega + alpha √|y[t-1]|, whose slope in its state is infinite after a zero."""

    stable_fields = ("y",)

    def parameters(self, regressors):
        return jv.Parameter("omega", 0, units=2, margin=1e-9), jv.Parameter("alpha", 0, units=1.5)

    def candidates(self, summary):
        return [{"omega": 0.8, "alpha": 0.2}]

    def begin(self, params, series, summary):
        return _Last(jnp.zeros(()))

    def observe(self, params, state, row):
        variance = params["omega"] + params["alpha"] * jnp.sqrt(jnp.abs(state.y))
        loglik = -0.5 * (jnp.log(2 * jnp.pi * variance) + row.y**2 / variance)
        return _Last(row.y), Output(loglik, row.y, variance)


def test_state_that_no_parameter_reaches_is_not_differentiated(monkeypatch):
    small, medium = on_each_route(monkeypatch, lambda: jv.fit(_RootOfLast(), WILD), ROUTES[:2])
    assert small.converged
    assert small.std_err.notna().all()
    assert_agree(small.params, medium.params)
