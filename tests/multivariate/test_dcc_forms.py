"""DCC with asymmetry, with a joint t, and by the composite likelihood."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxvol as jv
from experiments import model_coverage
from jaxvol.multivariate.dcc_densities import composite_pairs
from tests.multivariate.plain import MARGIN, RHO, correlations, dcc_sample, normal_terms

MODEL = jv.DCC(MARGIN, dist="t", asymmetric=True)
MARGINS = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
TRUTH = MARGINS | {"rho": RHO, "a": 0.04, "b": 0.88, "g": 0.06, "nu": 7.0}


@cache
def sample():
    return jv.simulate(MODEL, TRUTH, 1510, seed=0).to_frame()


@cache
def fitted():
    return jv.fit(MODEL, sample()[:1500])


def asymmetric_correlations(z, a, b, g, rows):
    """Each row's matrix and the next, with the targets of the first ``rows``."""
    n, target = np.minimum(z, 0), np.corrcoef(z[:rows].T)
    constant, q = (1 - a - b) * target - g * n[:rows].T @ n[:rows] / rows, [target]
    for x, negative in zip(z, n, strict=True):
        q.append(constant + a * np.outer(x, x) + g * np.outer(negative, negative) + b * q[-1])
    roots = np.sqrt(np.diagonal(q, axis1=1, axis2=2))
    return q / (roots[:, None] * roots[..., None])


def test_the_likelihood_the_updates_and_the_forecast_follow_a_plain_loop():
    fit, later = fitted(), fitted().update(sample()[1500:])
    (a, b, g, nu), z = fit.params.iloc[-4:], later.std_resid.to_numpy()
    matrices = asymmetric_correlations(z, a, b, g, 1500)
    pairs = zip(z[:1500], matrices, strict=False)
    terms = [stats.multivariate_t.logpdf(x, shape=r * (nu - 2) / nu, df=nu) for x, r in pairs]
    assert fit.converged
    assert fit.loglikelihood == pytest.approx(
        sum(terms) - np.log(fit.conditional_volatility).to_numpy().sum(), rel=1e-11
    )
    assert_allclose(later.conditional_correlation, matrices[:-1].reshape(-1, 3), atol=1e-11)
    assert_allclose(later.forecast().correlation, matrices[-1], atol=1e-11)
    assert fit.persistence == pytest.approx(a + b + g / 2)


def test_a_portfolio_is_a_scaled_t():
    ahead, nu = fitted().forecast(2, reps=100_000).portfolio([1, -1, 2]), fitted().params["nu"]
    loss = -stats.t.ppf(0.01, nu) * np.sqrt(ahead.variance[1] * (nu - 2) / nu)
    assert ahead.value_at_risk(0.01)[1] == pytest.approx(loss, rel=1e-8)
    assert abs((ahead.paths[0] < -loss).mean() - 0.01) < 4 * (0.01 / 100_000) ** 0.5


def test_the_joint_t_replaces_the_margins_distribution_in_their_formulas():
    params = {"omega": 0, "alpha[1]": 0.1, "gamma[1]": 0, "beta[1]": 0.9, "a": 0, "b": 0, "nu": 8}
    fit = jv.fit(jv.DCC(jv.EGARCH(mean="zero"), dist="t"), sample(), fixed=params)
    assert np.isinf(fit.forecast(2).variance.loc[2]).all()


def test_the_simulated_correlations_revert_to_rho():
    still = {"omega": 1, "alpha[1]": 0, "beta[1]": 0}
    z = jv.simulate(MODEL, TRUTH | still, 2000, reps=32, seed=1).returns
    products = (z[:, 0] * z[:, 1]).mean(axis=0)
    # Scaling Q to a unit diagonal shrinks the mean correlation by about 0.01, with or without g.
    assert abs(products.mean() - RHO[0, 1]) < 0.02 + 4 * products.std() / 32**0.5


@pytest.mark.slow
def test_batches_rolling_and_saving_agree_with_the_fit(tmp_path):
    fit = fitted()
    study = jv.monte_carlo(MODEL, TRUTH, nobs=1510, reps=2, seed=0)
    whole = jv.fit(MODEL, sample())
    assert_allclose(study.estimates.loc[0], whole.params, rtol=1e-5, atol=1e-7)
    assert_allclose(study.std_err.loc[0], whole.std_err, rtol=1e-4)
    rolled = jv.rolling(MODEL, sample(), window=1500, refit_every=10)
    ahead = fit.update(sample()[1500:1504]).forecast()
    assert_allclose(rolled.covariance.loc[1504], ahead.covariance.loc[1], rtol=1e-5)
    risk = rolled.portfolio([1, 1, 1]).value_at_risk(0.01)[1504]
    assert risk == pytest.approx(ahead.value_at_risk(0.01, weights=[1, 1, 1])[1], rel=1e-5)
    fit.save(tmp_path / "fit")
    assert str(jv.load(tmp_path / "fit").summary()) == str(fit.summary())
    for scheme in ("exponential", "residual"):
        draws = jv.bootstrap(fit, scheme=scheme, draws=40, seed=0)
        # The log of a standard deviation of 40 has an error of 1 / √78.
        assert (np.abs(np.log(draws.std_err / fit.std_err))[-4:] < 4 / 78**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("design", ["t-DCC", "ADCC", "composite"])
def test_the_intervals_cover(design):
    study = model_coverage.study(design, 60)
    covered = (study.estimates - study.truth).abs() < 1.96 * study.std_err
    assert (covered.mean() > 0.95 - 4 * (0.95 * 0.05 / 60) ** 0.5).all()


def test_the_composite_likelihood_is_the_sum_over_pairs(tmp_path):
    y = dcc_sample()
    fit = jv.fit(jv.DCC(MARGIN), y, method="composite")
    z = fit.std_resid.to_numpy()

    def loss(theta):
        matrices = correlations(z, *theta)[0]
        pairs = map(list, combinations(range(3), 2))
        return -sum(normal_terms(z[:, x], matrices[:, x][..., x]).sum() for x in pairs)

    theta = fit.params[["a", "b"]].to_numpy()
    best = optimize.minimize(loss, theta, method="Nelder-Mead", options={"maxfev": 40})
    assert fit.converged
    assert loss(theta) < best.fun + 1e-8
    assert fit.loglikelihood == pytest.approx(jv.fit(fit.model, y, fixed=fit.params).loglikelihood)
    fit.save(tmp_path / "fit")
    assert jv.load(tmp_path / "fit").std_err.equals(fit.std_err)


def test_the_pairs_of_many_series_do_not_depend_on_their_order():
    z = np.random.default_rng(0).standard_normal((5, 300))
    order = np.random.default_rng(1).permutation(300)
    pairs, others = composite_pairs(z), order[composite_pairs(z[:, order])]
    assert np.array_equal(pairs, others)
    assert len(set(map(frozenset, pairs.T))) == pairs.shape[1] == 1800
    assert (np.bincount(pairs.ravel()) == 12).all()


def test_a_margin_may_have_a_parameter_called_rho():
    params = {"omega": 0.02, "alpha[1]": 0.1, "beta[1]": 0.6, "phi": 0.04, "rho_of_margin": 0.98}
    fit = jv.fit(jv.CCC(jv.ComponentGARCH(mean="zero")), sample(), fixed=params)
    assert fit.params["0.rho"] == 0.98
    pd.testing.assert_frame_equal(fit.rho, fit.std_resid.corr())


BAD = {
    "Aielli's correction holds": lambda: jv.DCC(MARGIN, corrected=True, asymmetric=True),
    "dist": lambda: jv.DCC(MARGIN, dist="skewt"),
    "estimates the dynamics of DCC": lambda: jv.fit(jv.CCC(MARGIN), sample(), method="composite"),
    "over pairs of series": lambda: jv.fit(MARGIN, sample()[0], method="composite"),
    "share their data": lambda: jv.fit(jv.DCC(jv.RealizedGARCH()), sample()),
    "derived from its own t": lambda: jv.fit(jv.DCC(jv.BetaTEGARCH(), dist="t"), sample()),
    r"a \+ b \+ delta g <= 1": lambda: jv.simulate(MODEL, TRUTH | {"g": 0.2}, 10, seed=0),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(jv.InputError, match=message):
        BAD[message]()
