"""Every function on every model, as the manual's table has it."""

import inspect
import re
import warnings
from functools import cache, cached_property
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxvol as jv
from tests.manual import DOCS, nagarch

MODELS = {
    "GARCH": jv.GARCH(),
    "ARCH": jv.ARCH(),
    "IGARCH": jv.IGARCH(),
    "GJR": jv.GJR(),
    "EGARCH": jv.EGARCH(),
    "APARCH": jv.APARCH(mean="zero"),
    "your own": nagarch(),
    "FIGARCH": jv.FIGARCH(truncation=200),
    "HARCH": jv.HARCH(),
    "ComponentGARCH": jv.ComponentGARCH(mean="zero"),
    "BetaTEGARCH": jv.BetaTEGARCH(leverage=True),
    "RealizedGARCH": jv.RealizedGARCH(),
    "GARCHMIDAS": jv.GARCHMIDAS(6, 20),
    "MarkovSwitching": jv.MarkovSwitching(jv.ARCH(mean="zero")),
    "LogGARCH": jv.LogGARCH(),
    "LogARCH": jv.LogARCH(lags=2),
    "COGARCH": jv.COGARCH(),
    "GARCHDiffusion": jv.GARCHDiffusion(),
    "CCC": jv.CCC(jv.GARCH()),
    "DCC": jv.DCC(jv.GARCH()),
    "BEKK": jv.BEKK("diagonal"),
    "MultiLogGARCH": jv.MultiLogGARCH(),
    "MultiLogARCH": jv.MultiLogARCH(),
}
# The models whose further parameters only their own samples can identify.
TRUTHS = {
    "FIGARCH": [0.0, 0.1, 0.15, 0.4, 0.4],
    "ComponentGARCH": [0.015, 0.15, 0.45, 0.985, 0.06],
    "BetaTEGARCH": [0.0, 0.95, 0.07, 0.03, 6.0],
    "RealizedGARCH": [0.0, 0.1, 0.4, 0.55, -0.25, 1.0, -0.07, 0.07, 0.4],
    "GARCHMIDAS": [0.0, 0.1, 0.08, 0.6, 0.1, 0.75, 3.0],
    "MarkovSwitching": [0.3, 0.2, 2.5, 0.2, 0.02, 0.04],
}
NOBS, SHORT = 2000, {"chains": 4, "warmup": 100, "draws": 250, "seed": 0}


@cache
def table():
    """Whether each (model, function) works, by the gallery's sentence and its table."""
    text = (DOCS / "models" / "index.md").read_text(encoding="utf-8").replace("`", "")
    text = text.replace("save, load", "save_load")
    everywhere = re.split(r",\s|\sand ", re.search(r"Every model has ([^.]*)", text)[1])
    lines = text.split("\n## ")[1].splitlines()
    (_, *headings, _), *rows = [line[2:-2].split(" | ") for line in lines if line.startswith("| ")]
    rare = dict.fromkeys(name for row in rows for name in row[-1].split(", ") if name != "none")
    works = {}
    for models, *cells, also in rows:
        answers = dict.fromkeys(everywhere, "yes") | dict(zip(headings, cells, strict=True))
        answers |= {name: "yes" if name in also.split(", ") else "no" for name in rare}
        for functions, answer in answers.items():
            for model, function in product(models.split(", "), functions.split(", ")):
                works[model, "_".join(function.split())] = {"yes": True, "no": False}[answer]
    return works


@cache
def series(several):
    """Paths with every parameter of every model well inside its range."""
    truth = [0.0, 0.1, 0.1, 0.08, 0.78]
    paths = jv.simulate(jv.GJR(), truth, NOBS + 10, reps=2, seed=1).returns
    mixed = pd.DataFrame(paths @ [[1, 0.5], [0, 1]], columns=["a", "b"])
    return mixed if several else mixed["a"]


class Functions:
    """One model under each function, checked against what another says of the same data."""

    def __init__(self, model):
        self.model, self.several = model, not isinstance(model, jv.Model)
        self.data = {"dt": 1} if getattr(model, "uses_dt", False) else {}
        # A row costs the diffusion's filter as much as a hundred cost the others.
        self.nobs = 700 if isinstance(model, jv.GARCHDiffusion) else NOBS
        self.all = series(self.several)[: self.nobs + 10]
        self.realized = None
        if truth := TRUTHS.get(type(model).__name__):
            paths = jv.simulate(model, truth, NOBS + 10, seed=1)
            self.all = pd.Series(paths.returns)
            self.realized = pd.Series(paths.realized) if model.uses_realized else None
        self.y = self.all[: self.nobs]

    def beside(self, y=None):
        """The keywords that go with some rows of the data, by default with the fitted ones."""
        if self.realized is None:
            return self.data
        return {"realized": self.realized[(self.y if y is None else y).index].to_numpy()}

    @cached_property
    def fitted(self):
        return jv.fit(self.model, self.y, **self.beside())

    @cached_property
    def maximum(self):
        if self.several:
            return self.fitted
        return jv.fit(
            self.model, self.y, method="likelihood", covariance="hessian", **self.beside()
        )

    def near(self, values, errors, fit=None):
        fit = fit or self.fitted
        assert ((values - fit.params).abs() < errors * fit.std_err.fillna(np.inf)).all()

    def fit(self):
        assert self.fitted.converged
        assert (self.fitted.std_err > 0).any()
        assert self.fitted.params.index[0] in str(self.fitted.summary())

    def simulate(self):
        paths = jv.simulate(self.model, self.fitted.params, 50, seed=0, **self.data)
        assert len(paths.returns) == 50
        assert np.all(paths.variance > 0)

    def forecast(self):
        ahead = self.fitted.forecast(3)
        ahead = ahead.portfolio([0.5, 0.5]) if self.several else ahead
        assert (ahead.value_at_risk(0.05) > 0).all()
        assert (ahead.value_at_risk(0.05) < ahead.expected_shortfall(0.05)).all()

    def plot(self):
        figure = self.fitted.plot()
        assert any(axes.lines for axes in figure.axes)
        pyplot.close(figure)

    def save_load(self):
        self.fitted.save("fit")
        loaded = jv.load("fit", self.model)
        assert str(loaded.summary()) == str(self.fitted.summary())

    def wald_test(self):
        name = self.fitted.std_err.idxmax()
        test = jv.wald_test(self.fitted, jv.Equality(lambda p: p[name]))
        assert test.statistic == pytest.approx(self.fitted.tvalues[name] ** 2)

    def fit_many(self):
        panel = self.y if self.several else {"one": self.y, "two": self.y[9:]}
        fits = jv.fit_many(self.model, panel, **self.beside())
        self.near(fits.params.loc["one"], 1e-4)

    def monte_carlo(self):
        # Under seed 0, fit itself finds no maximum for the second sample of the MultiLogGARCH.
        design = {"nobs": self.nobs, "seed": int(self.several), "reps": 2, **self.data}
        study = jv.monte_carlo(self.model, self.fitted.params, **design)
        paths = jv.simulate(self.model, self.fitted.params, **design)
        data = self.data if self.realized is None else {"realized": paths.realized[:, 1]}
        last = paths.returns[..., 1]
        last = pd.DataFrame(last, columns=self.y.columns) if self.several else last
        self.near(study.estimates.loc[1], 1e-4, jv.fit(self.model, last, **data))

    def bootstrap_by_weights(self, scheme="exponential"):
        draws = jv.bootstrap(self.fitted, scheme=scheme, draws=9, seed=0)
        assert draws.estimates.std().max() > 0
        # The median of nine draws has a spread of about 0.4 standard errors.
        self.near(draws.estimates.median(), 2.5)

    def bootstrap_by_residuals(self):
        self.bootstrap_by_weights("residual")

    def data_clone(self):
        cloned = jv.data_clone(self.model, self.y, clones=1000, **SHORT, **self.beside())
        self.near(cloned.params, 0.1, self.maximum)

    def posterior(self):
        bounds = jv.posterior(self.model, self.y, **SHORT, **self.beside()).hpd(0.01)
        assert self.maximum.params[bounds.index].between(bounds["lower"], bounds["upper"]).all()

    def select(self):
        ranked = jv.select([self.model], self.y, **self.beside())
        assert ranked["loglikelihood"].iloc[0] == pytest.approx(self.maximum.loglikelihood)

    def rolling(self):
        options = {"window": self.nobs, "refit_every": 5, "horizon": 3, **self.beside(self.all)}
        rolled, ahead = jv.rolling(self.model, self.all, **options), self.fitted.forecast(3)
        for step in (1, 3):
            first = rolled.step(step).variance.iloc[0]
            np.testing.assert_allclose(first, ahead.variance.loc[step], rtol=1e-4)

    def update(self):
        new = self.all[self.nobs :]
        later = self.fitted.update(new, **self.beside(new)).conditional_volatility
        first = self.fitted.forecast().variance.loc[1] ** 0.5
        np.testing.assert_allclose(later.loc[self.nobs], first, rtol=1e-4)

    def loglik(self):
        with jax.enable_x64(True):
            value = jv.loglik(self.model, self.maximum.params, self.y.to_numpy(), **self.beside())
        assert float(value) == pytest.approx(self.maximum.loglikelihood, rel=1e-10)

    def filter_path(self):
        with jax.enable_x64(True):
            path = jv.filter_path(
                self.model, self.fitted.params, self.y.to_numpy(), **self.beside()
            )
        np.testing.assert_allclose(path.variance, self.fitted.conditional_volatility**2, rtol=1e-9)

    def sample_path(self):
        def size(scale):
            # A path jumps as a probability of switching changes.
            params = {
                k: x if k.startswith("p[") else scale * x for k, x in self.fitted.params.items()
            }
            path = jv.sample_path(
                self.model, params, 30, key=jax.random.key(0), burn=5, **self.data
            )
            return path.variance.mean()

        with jax.enable_x64(True):
            slope = (size(0.99 + 1e-6) - size(0.99 - 1e-6)) / 2e-6
            assert jax.grad(size)(0.99) == pytest.approx(float(slope), rel=1e-5)

    def indirect_inference(self):
        held = self.maximum.params.iloc[1:]
        options = {"auxiliary": jv.ARCH(), "seed": 0, "paths": 2, "fixed": held, **self.data}
        assert jv.indirect_inference(self.model, self.y, **options).converged

    def estimate(self):
        with jax.enable_x64(True):
            found = jv.estimate(self.model, self.y.to_numpy(), **self.beside())
        self.near(np.asarray(found), 1e-4)

    def unconditional_moments(self):
        found = jv.unconditional_moments(self.model, self.fitted.params)
        exact = jv.fit(self.model, self.y, fixed=self.fitted.params)
        if isinstance(found, dict):
            assert found["a"].variance == pytest.approx(exact.unconditional_moments()["a"].variance)
        else:
            assert found.variance == pytest.approx(exact.unconditional_variance)

    def asymptotic_distribution(self):
        found = jv.asymptotic_distribution(self.model, self.fitted.params, NOBS)
        assert (found.std_err > 0).all()

    def gets(self):
        result = jv.gets(self.model, self.y, diagnostics=False)
        assert result.retained
        assert set(result.retained) <= set(self.fitted.params.index)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return request.param, Functions(MODELS[request.param])


def test_the_table_has_every_model_and_every_function_that_takes_one():
    models, functions = map(set, zip(*table(), strict=True))
    public = {name: getattr(jv, name) for name in jv.__all__}
    described = jv.models.base.Specification
    kinds = {k for k, v in public.items() if isinstance(v, type) and issubclass(v, described)}
    assert (
        models == set(MODELS) == kinds - {"Model", "VarianceModel", "Distribution"} | {"your own"}
    )
    for name, item in public.items():
        first = getattr(getattr(inspect.unwrap(item), "__code__", None), "co_varnames", [""])[0]
        if first in ("model", "models", "fit") and name != "monte_carlo_grid":
            assert any(function.startswith(name) for function in functions), name


@pytest.mark.parametrize("function", dict.fromkeys(function for _, function in table()))
@pytest.mark.slow
def test_it_works_or_is_refused_with_a_reason(case, function, tmp_path, monkeypatch):
    name, functions = case
    monkeypatch.chdir(tmp_path)
    if table()[name, function]:
        with warnings.catch_warnings():
            # The chains are short, and some of the models are wrong for these data.
            if function.startswith(("posterior", "bootstrap")):
                warnings.simplefilter("ignore")
            getattr(functions, function)()
    else:
        with pytest.raises(jv.InputError, match=type(functions.model).__name__):
            getattr(functions, function)()
