"""Every figure labelled exact is the same under two seeds, and equals a long simulation."""

import numpy as np
import pytest

import jaxvol as jv
from tests.rules.everything import MULTIVARIATE, UNIVARIATE, beside, fitted, name
from tests.support import dax

IN_MEAN = [jv.GARCH(mean=jv.ARMA(ar=1, in_mean=form)) for form in ("variance", "volatility", "log")]
OTHERS = [jv.GJR(mean=jv.ARMA(ar=1, ma=1), dist="skewt"), *IN_MEAN]
REPS = 200_000


def averages(paths):
    """For each figure, the values whose mean over the paths it is."""
    sums = paths.cumsum(axis=0)
    own, summed = ((x - x.mean(axis=1, keepdims=True)) ** 2 for x in (paths, sums))
    means = {"mean": paths, "cumulative_mean": sums}
    return means | {"return_variance": own, "cumulative_variance": summed}


@pytest.mark.slow
@pytest.mark.parametrize("model", UNIVARIATE + OTHERS, ids=name)
def test_forecasts(model):
    fit = fitted(model)
    method = "auto" if fit.method == "likelihood" else "exact"
    one, other = (fit.forecast(4, method=method, reps=REPS, seed=seed) for seed in (0, 1))
    exact = [figure for figure, how in one.methods.items() if how == "exact"]
    assert (one.method == "exact") == (len(exact) == 5)
    assert one.to_frame()[exact].equals(other.to_frame()[exact])
    values = averages(other.paths)
    if model not in OTHERS:
        values["variance"] = values["return_variance"]
    for figure, terms in values.items():
        # Even a simulated figure has no more noise than the paths' own average.
        error = 2**0.5 * terms.std(axis=1) / REPS**0.5
        assert (abs(getattr(one, figure) - terms.mean(axis=1)) < 4 * error).all(), figure
    if one.simulation_error().iloc[0].any():
        return
    loss = one.value_at_risk(0.05)[1]
    assert loss == other.value_at_risk(0.05)[1]
    assert abs((other.paths[0] < -loss).mean() - 0.05) < 4 * (0.05 * 0.95 / REPS) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", MULTIVARIATE, ids=name)
def test_the_first_step_of_a_joint_forecast(model):
    fit = fitted(model)
    one, other = (fit.forecast(2, method="simulation", seed=seed) for seed in (0, 1))
    assert one.covariance.loc[1].equals(other.covariance.loc[1])
    portfolio = one.portfolio([1, -1, 2])
    assert (portfolio.method == "exact") == isinstance(model, jv.BEKK)
    assert portfolio.paths[0].var() == pytest.approx(portfolio.variance[1], rel=4 * (2e-4) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("model", UNIVARIATE, ids=name)
def test_the_long_run_variance(model):
    fit = fitted(model)
    options = {"dt": 1} if model.uses_dt else {}
    resid = fit.resid.dropna()
    given = jv.fit(model, resid, fixed=fit.params, **beside(model, resid))
    if isinstance(model, jv.IGARCH):
        assert given.unconditional_variance == np.inf
        return
    paths = jv.simulate(model, fit.params, 2000, reps=256, seed=3, **options).variance.mean(axis=0)
    # A figure that is itself simulated has a quarter of this variance.
    assert abs(given.unconditional_variance - paths.mean()) < 4.5 * paths.std() / 16


def test_the_mean_under_a_premium_for_variance_is_a_formula():
    fit = jv.fit(jv.GARCH(mean=jv.ARMA(in_mean="variance")), dax())
    mu, kappa, omega, alpha, beta = fit.params
    one, other = fit.forecast(3, seed=0), fit.forecast(3, seed=1)
    third = omega + (alpha + beta) * (omega + (alpha + beta) * one.variance[1])
    assert one.mean[3] == other.mean[3] == pytest.approx(mu + kappa * third, rel=1e-12)
    assert one.mean[3] == pytest.approx(-0.03627, abs=5e-6)
    assert [one.methods[x] for x in ("mean", "return_variance")] == ["exact", "simulation"]
    assert one.method == "simulation"
    # The variance of 10,000 returns would differ by 2% between seeds.
    assert one.cumulative_variance[3] == pytest.approx(other.cumulative_variance[3], rel=2e-3)


def test_a_simulated_var_has_its_simulation_error():
    fit, seeds = jv.fit(jv.GARCH(), dax()), 60
    forecasts = [fit.forecast(10, seed=seed) for seed in range(seeds)]
    errors = forecasts[0].simulation_error(cumulative=True)
    assert not errors.loc[1].any()
    for figure in errors:
        spread = np.std([getattr(x, figure)(cumulative=True)[10] for x in forecasts], ddof=1)
        stated = np.mean([x.simulation_error(cumulative=True)[figure][10] for x in forecasts])
        assert stated == pytest.approx(spread, rel=3.5 / (2 * seeds) ** 0.5)
    note = " ".join(forecasts[0].summary().notes)
    assert f"{errors['value_at_risk'].max():.2g} in the VaR of the sum" in note
