"""A subclass that changes an equation never inherits a formula derived from the old one."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.models.distributions import StudentT
from tests.rules.everything import OPTIONS, UNIVARIATE, beside, fitted, gaps, name, table
from tests.support import S

TRUTH = [0, 0.1, 0.05, 0.8]


class Shift(jv.GARCH):
    """Its expected news is 2σ², so its persistence is 2α + β."""

    def news(self, p, e, level):
        return ((e - jnp.sqrt(level)) ** 2,)


class Offset(jv.GARCH):
    """Its expected news is σ² + 1, so its intercept is ω + α."""

    def news(self, p, e, level):
        return ((e - 1) ** 2,)


class Capped(jv.GARCH):
    def news(self, p, e, level):
        return (jnp.minimum(e**2, 1.0),)


def changed(model):
    """The same model, with a filter that takes each observation for half as large."""
    parent = type(model)

    class Changed(parent):
        def observe(self, params, state, row):
            output = parent.observe(self, params, state, row)[1]
            return parent.observe(self, params, state, row._replace(y=row.y / 2))[0], output

    return Changed(**OPTIONS.get(parent, {}))


@pytest.mark.parametrize("model", UNIVARIATE, ids=name)
def test_no_formula_or_closed_form_is_inherited(model):
    child, y = changed(model), table()["a"]
    for formula in ("expected_variances", "linear_order", "mean_responses", "unidentified"):
        assert getattr(type(child), formula) is getattr(jv.Model, formula)
    assert "finite_kurtosis" not in child.named_constraints()
    assert child.default_method == "likelihood"
    with pytest.raises(jv.InputError, match="no formula"):
        jv.unconditional_moments(child, fitted(model).params)
    for method in ("linear", "arma", "least_squares", "cex2", "moments"):
        with pytest.raises(jv.InputError):
            jv.fit(child, y, method=method, **beside(model, y))


@pytest.mark.slow
@pytest.mark.parametrize("model", [x for x in UNIVARIATE if name(x) != "IGARCH"], ids=name)
def test_figures_follow_the_new_equation_or_are_refused(model):
    y = table()["a"]
    fit = jv.fit(changed(model), y, fixed=fitted(model).params, **beside(model, y))
    assert np.isnan([fit.persistence, fit.half_life, fit.lyapunov_exponent]).all()
    assert "Long-run variance" not in dict(fit.summary().facts)
    if model.uses_dt:
        assert math.isnan(fit.unconditional_variance)
    if model.error_law is None or model.uses_realized:
        with pytest.raises(jv.InputError, match="cannot be simulated"):
            fit.forecast(2)
        return
    ahead = fit.forecast(2, method="simulation", reps=100)
    by_filter = [fit.update([x], **gaps(model)).forecast().variance[1] for x in ahead.paths[0]]
    assert ahead.variance[2] == pytest.approx(np.mean(by_filter), rel=1e-9)
    assert fit.forecast(2, reps=100).method != "exact"


def test_every_method_of_a_built_in_model_is_known_to_be_a_formula_or_not():
    """A new hook must be listed here, among the formulas, or among the equation's methods."""
    general = {
        # The parameters, the search and the start-up
        *("parameters", "variance_parameters", "starts", "candidates", "summarize", "rescale"),
        *("constraints", "equalities", "named_constraints", "invertibility_bounds", "collapsed"),
        *("kinks", "nearest_cusp", "begin", "begin_simulation", "begin_forecast", "noise"),
        *("presample_news", "sample_news", "check_simulation", "absorbed_regressors", "constants"),
        *("relabelling", "doubts", "with_further_noise", "simulator_state", "simulated_beside"),
        # Built on other methods, or on the names alone
        *("long_run_level", "latent_variances", "confounded", "steps_as", "log_squares"),
        *("names", "block", "total", "padded", "spread", "by_lag", "negative_chance"),
        *("mean_square", "component_values", "smoothed_components"),
        # Used only under ``observes_all_rows``, which is a formula
        "observe_all",
        *("without_mean", "mean_columns", "residuals", "presample_log"),
        # Guarded by changes_equation, or used only by the estimators that are
        *("moments", "autocovariances", "variance_columns", "from_moments", "from_arma"),
    }
    for kind in map(type, UNIVARIATE):
        known = general | set(kind._formula_fallbacks()) | set(kind._equation_method_names)
        known |= {"intercept", "top_lyapunov_exponent"} if kind is jv.LogARCH else set()
        methods = {k for c in kind.__mro__ for k, v in vars(c).items() if type(v) is type(changed)}
        assert {k for k in methods if k[0] != "_"} <= known, kind


@pytest.mark.parametrize(
    ("kind", "persistence", "variance"), [(Shift, 0.9, 1.0), (Offset, 0.85, 1.0)]
)
def test_persistence_and_long_run_variance_are_those_of_the_new_equation(
    kind, persistence, variance
):
    fit = jv.fit(kind(), S, fixed=TRUTH)
    assert fit.persistence == pytest.approx(persistence, abs=1e-9)
    assert fit.unconditional_variance == pytest.approx(variance, abs=1e-8)
    with pytest.raises(jv.InputError, match="no formula"):
        fit.unconditional_moments()


def test_the_limit_on_the_persistence_is_that_of_the_new_equation():
    with pytest.raises(jv.InputError, match="persistence <= 1"):
        jv.simulate(Shift(), [0, 0.1, 0.15, 0.8], 10, seed=0)


def test_an_equation_that_is_not_linear_has_no_persistence_and_a_simulated_variance():
    fit, variance = jv.fit(Capped(), S, fixed=TRUTH), 0.5
    assert math.isnan(fit.persistence)
    # σ² varies by 6%, so the fixed point of its expectation is within 0.1% of its mean.
    for _ in range(8):
        news = stats.norm.expect(lambda z, v=variance: min(v * z**2, 1.0), lb=-9, ub=9)
        variance = 0.5 + 0.25 * news
    assert fit.unconditional_variance == pytest.approx(variance, rel=3e-3)


def test_a_subclass_keeps_the_formulas_if_it_keeps_the_equation_or_restates_them():
    class Started(jv.ARCH):
        def starts(self, kurtosis):
            return [{"omega": 0.5, "alpha[1]": 0.5}]

    class Stated(Shift):
        def persistence(self, p):
            return jv.GARCH.persistence(self, p) + p["alpha[1]"]

    assert Started().linear_order() == 1
    assert jv.unconditional_moments(Started(), [0, 1, 0.5]).variance == pytest.approx(2)
    assert Stated().persistence({"alpha[1]": 0.05, "beta[1]": 0.8}) == pytest.approx(0.9)


def test_an_equation_that_is_changed_after_the_class_statement_counts_too():
    class Later(jv.GARCH):
        pass

    assert jv.unconditional_moments(Later(), TRUTH).variance == pytest.approx(2 / 3)
    Later.news = Shift.news
    with pytest.raises(jv.InputError, match="no formula"):
        jv.unconditional_moments(Later(), TRUTH)


def test_a_distribution_with_a_new_density_has_that_densitys_draws_and_moments():
    class Laplace(StudentT):
        def logpdf(self, params, z):
            return -(2**0.5) * jnp.abs(z) - math.log(2) / 2

    model = dataclasses.replace(jv.ARCH(mean="zero"), dist=Laplace())
    z = jv.simulate(model, [1, 0, 3], 20_000, seed=0).returns
    assert stats.kstest(z, stats.laplace(scale=0.5**0.5).cdf).pvalue > 0.001
    assert_allclose(jv.unconditional_moments(model, [1, 0, 3]).kurtosis, 6, rtol=1e-8)


def test_a_heavy_tail_is_found_in_a_density_that_does_not_declare_it():
    class T3(jv.Distribution):
        def logpdf(self, params, z):
            return math.log(2 / math.pi) - 2 * jnp.log1p(z**2)

    found = jv.unconditional_moments(jv.ARCH(mean="zero", dist=T3()), [1, 0])
    assert (found.variance, found.kurtosis) == (pytest.approx(1), math.inf)


@pytest.mark.parametrize("parent", [jv.MultiLogGARCH, jv.MultiLogARCH])
def test_a_joint_model_with_a_new_equation_is_not_fitted_by_the_old_one(parent):
    class Halved(parent):
        def level(self, coefficients, past, x):
            return super().level(coefficients, past, x) / 2

    with pytest.raises(jv.InputError, match="derived from the equation that it changes"):
        jv.fit(Halved(), table())


def test_a_mean_with_a_new_equation_is_not_forecast_by_the_linear_one():
    class Absolute(jv.ARMA):
        def linear(self, params, returns, shocks, x):
            return params["ar[1]"] * jnp.abs(returns[0])

    model = jv.ARCH(mean=Absolute(ar=1, constant=False))
    ahead = jv.fit(model, S, fixed=[0.6, 1, 0]).forecast(2)
    right = 0.6 * stats.foldnorm.mean(ahead.mean[1])
    assert ahead.mean[2] == pytest.approx(right, abs=4 * 1.1 / 100)
    assert ahead.methods["mean"] == "simulation"
    with pytest.raises(jv.InputError, match="an equation of its own"):
        jv.LogARCH(mean=Absolute(ar=1))


def test_a_subclass_may_give_its_own_helpers_the_obvious_names():
    helpers = dict.fromkeys(("_equation", "_filter", "_formulas"), lambda self: None)
    model, y = type("WithHelpers", (jv.GARCH,), helpers)(), np.sin(np.arange(50.0))
    params = [0.0, 0.1, 0.1, 0.8]
    assert jv.loglik(model, params, y) == pytest.approx(float(jv.loglik(jv.GARCH(), params, y)))
