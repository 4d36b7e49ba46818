"""Small inputs on which other GARCH software has gone wrong."""

import warnings

import jax
import numpy as np
import pytest
from arch import arch_model

import jaxvol as jv
from experiments import sources
from tests.support import S, assert_same_fit, dax, needs_data

ZEROS = S.copy()
ZEROS[np.random.default_rng(0).choice(np.r_[:1000, 1050:2000], 750, replace=False)] = 0
ZEROS[1000:1050] = 0


def test_t_egarch_on_tiny_returns_is_the_rescaled_fit():
    model = jv.EGARCH(dist="t")
    plain, tiny = jv.fit(model, S[:800]), jv.fit(model, 0.001 * S[:800])
    expected = plain.params.copy()
    expected["mu"] *= 0.001
    expected["omega"] += np.log(1e-6) * (1 - expected["beta[1]"])
    np.testing.assert_allclose(tiny.params, expected, rtol=1e-5)
    assert tiny.loglikelihood == pytest.approx(plain.loglikelihood - 800 * np.log(0.001), abs=1e-7)


@pytest.mark.parametrize("search", ["none", "auto"])
@pytest.mark.parametrize(
    "start", [{"alpha[1]": 0.25, "beta[1]": 0.87}, [0.0, 50.0, 0.9, 0.05], {"mu": 5.0}]
)
def test_a_poor_or_infeasible_start_still_reaches_the_optimum(start, search):
    assert_same_fit(jv.fit(jv.GARCH(), S, start=start, search=search), jv.fit(jv.GARCH(), S))


def test_a_start_holding_nan_is_refused():
    with pytest.raises(jv.InputError, match=r"start\['alpha\[1\]'\] must be a finite"):
        jv.fit(jv.GARCH(), S, start=[0, 0.1, np.nan, 0.8])


@pytest.mark.parametrize("c", [1e-6, 1e-4, 0.01, 1e4, 1e6])
def test_units_do_not_matter_to_ar_garch_t(c):
    model = jv.GARCH(mean=jv.ARMA(2), dist="t")
    plain, scaled = jv.fit(model, S), jv.fit(model, c * S)
    np.testing.assert_allclose(scaled.params / [c, 1, 1, c**2, 1, 1, 1], plain.params, rtol=1e-5)
    np.testing.assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-4)
    assert scaled.loglikelihood == pytest.approx(plain.loglikelihood - 1998 * np.log(c), abs=1e-7)


@pytest.mark.parametrize("c", [1e-6, 1e6])
def test_units_do_not_matter_to_aparch_or_to_regressors(c):
    x = np.random.default_rng(0).uniform(size=len(dax()))
    plain = jv.fit(jv.APARCH(), dax(), mean_x=x, variance_x=x)
    scaled = jv.fit(jv.APARCH(), c * dax(), mean_x=x / c, variance_x=x * c)
    power = c ** plain.params["delta"]
    units = [c, c**2, power, 1, 1, 1, 1, power / c]
    np.testing.assert_allclose(scaled.params / units, plain.params, rtol=1e-4)
    np.testing.assert_allclose(scaled.std_resid, plain.std_resid, atol=1e-6)


def test_independent_normals_always_give_a_result():
    silent = 0
    for seed in range(20):
        fit = jv.fit(jv.GARCH(), np.random.default_rng(seed).standard_normal(1000))
        assert fit.converged
        if fit.params["alpha[1]"] < 1e-9:
            silent += 1
            assert fit.params["alpha[1]"] == 0
            assert "alpha[1] >= 0" in fit.active_constraints
            assert "Unidentified: beta[1]" in str(fit.summary())
            assert fit.std_err[["alpha[1]", "beta[1]"]].isna().all()
            assert fit.std_err["mu"] == pytest.approx(1000**-0.5, rel=0.1)
    assert silent >= 5


@pytest.mark.parametrize("limit", [1.0, 0.98])
def test_a_break_in_variance_meets_the_persistence_bound_exactly(limit):
    fit = jv.fit(jv.GARCH(max_persistence=limit), S * np.repeat([1, 10], 1000))
    assert limit - 1e-13 < fit.params["alpha[1]"] + fit.params["beta[1]"] <= limit
    assert fit.persistence == limit
    assert fit.active_constraints == [f"persistence <= {limit:g}"]


@pytest.mark.parametrize("beta", [0.9, 0.92])
def test_integrated_and_explosive_parameters_with_the_bound_lifted(beta):
    fit = jv.fit(jv.GARCH(max_persistence=None), S, fixed={"alpha[1]": 0.1, "beta[1]": beta})
    assert np.isfinite(fit.conditional_volatility).all()
    assert fit.unconditional_variance == fit.half_life == np.inf


def test_explosive_parameters_without_lifting_the_bound():
    with pytest.raises(jv.InputError, match=r"persistence <= 1.*max_persistence=None"):
        jv.fit(jv.GARCH(), S, fixed={"alpha[1]": 0.1, "beta[1]": 0.92})


@pytest.mark.parametrize("mean", ["zero", "constant"])
@pytest.mark.parametrize("dist", ["t", "ged"])
@pytest.mark.parametrize(
    ("kind", "own"), [(jv.EGARCH, [0.0, 0.1, -0.1, 0.9]), (jv.APARCH, [0.1, 0.1, 0.2, 0.8, 0.7])]
)
@pytest.mark.slow
def test_many_zeros_give_finite_gradients_and_a_report(kind, own, dist, mean, float64):
    model = kind(mean=mean, dist=dist)
    params = np.array([0.0] * (mean == "constant") + own + [5.0 if dist == "t" else 1.2])
    assert np.isfinite(jax.grad(lambda p: jv.loglik(model, p, ZEROS))(params)).all()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jv.fit(model, ZEROS)
    assert np.isfinite(fit.loglikelihood)
    shrunk = fit.conditional_volatility.min() < 1e-3 * ZEROS.std()
    if shrunk or fit.params["nu"] in (2.05, 1.01):
        assert fit.status.startswith("collapsed")
    if not fit.converged:
        assert "40%" in fit.status
        assert "40%" in str(caught[0].message)
    assert "40% of the observations are exactly zero" in str(fit.summary())


@pytest.mark.parametrize(
    "mean",
    ["zero", "constant", jv.ARMA(1), jv.ARMA(1, 1, constant=False), jv.ARMA(in_mean="variance")],
    ids=str,
)
@pytest.mark.slow
def test_a_regressor_enters_every_mean(mean):
    x = np.random.default_rng(1).standard_normal(len(S))
    fit = jv.fit(jv.GARCH(mean=mean), 3 * x + S, mean_x=x)
    # Its standard error is about 1 / sqrt(n).
    assert fit.params["mean[x0]"] == pytest.approx(3, abs=4 / np.sqrt(len(S)))


@pytest.mark.parametrize("day", [100, 600, 1100])
def test_a_dummy_for_one_day(day):
    dummy = np.eye(len(dax()))[day]
    fit = jv.fit(jv.GARCH(), dax(), mean_x=dummy)
    theirs = arch_model(dax().to_numpy(), dummy[:, None], mean="LS").fit(disp="off", tol=1e-12)
    assert fit.loglikelihood == pytest.approx(theirs.loglikelihood, abs=1e-5)
    assert "rests on one observation" in str(fit)


@needs_data
@pytest.mark.slow
def test_arma_fits_are_invertible_and_find_cancelling_roots():
    panel = jv.to_returns(sources.read("dow30.csv"), percent=True)[-1197:]
    fits = jv.fit_many(jv.GARCH(mean=jv.ARMA(2, 2)), panel)
    moduli = [np.abs(np.roots([1, *ma])).max() for ma in fits.params[["ma[1]", "ma[2]"]].to_numpy()]
    assert 0.999 < max(moduli) < 1
    model = jv.GARCH(mean=jv.ARMA(1, 1))
    rival = jv.fit(model, panel["JPM"], start={"ar[1]": 0.97, "ma[1]": -0.99}, search="none")
    assert jv.fit(model, panel["JPM"]).loglikelihood > rival.loglikelihood - 1e-6


@pytest.mark.parametrize("others", [{}, {"mu": 0, "alpha[1]": 0.1, "beta[1]": 0.8}])
def test_a_constraint_on_fixed_values_holds_in_tiny_units(others):
    fixed, floor = {"omega": 1e-14, **others}, {"floor": lambda p: p["omega"] - 5e-14}
    with pytest.raises(jv.InputError, match="floor"):
        jv.fit(jv.GARCH(), 1e-6 * S, fixed=fixed, constraints=floor)
