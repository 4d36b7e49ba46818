"""Forecasts from draws of the parameters, against a GARCH(1,1) written in NumPy."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxvol as jv
from jaxvol.bayes.chain_draws import with_sandwich
from tests.support import garch_paths

Y = garch_paths(1000, 1, seed=0, alpha=0.2, beta=0.7)[:, 0]
Z99 = stats.norm.ppf(0.99)


@cache
def fitted():
    return jv.fit(jv.GARCH(), Y)


@cache
def draws(scheme="uniform"):
    return jv.bootstrap(fitted(), scheme=scheme, draws=59, seed=0)


def next_moments(params, y=Y):
    """The mean and the variance after the data. The start-up is forgotten long before the end."""
    mu, omega, alpha, beta = np.asarray(params).T[:4]
    variance = 1.0
    for value in y:
        variance = omega + alpha * (value - mu) ** 2 + beta * variance
    return mu, variance


def rescaled(result):
    """The draws' first means and variances, with the deviations divided by the spread."""
    (mu, variance), spread = next_moments(result.params), result.weight_spread
    means, variances = next_moments(result.estimates)
    return mu + (means - mu) / spread, variance * (variances / variance) ** (1 / spread)


def risk_at(params, multiple=Z99, sign=-1, y=Y):
    mu, variance = next_moments(params, y)
    return multiple * np.sqrt(variance) + sign * mu


@pytest.mark.parametrize("scheme", ["uniform", "residual"])
@pytest.mark.parametrize(("tail", "sign"), [("lower", -1), ("upper", 1)])
def test_the_first_interval_has_percentiles_of_the_rescaled_draws(scheme, tail, sign):
    result = draws(scheme)
    ahead, shortfall = result.forecast(), stats.norm.pdf(Z99) / 0.01
    intervals = {Z99: ahead.value_at_risk_interval, shortfall: ahead.expected_shortfall_interval}
    for multiple, interval in intervals.items():
        centre, raw = (risk_at(x, multiple, sign) for x in (result.params, result.estimates))
        # Of 59 draws, the third from each end cuts off a twentieth.
        ends = np.sort(centre * (raw / centre) ** (1 / result.weight_spread))[[2, -3]]
        np.testing.assert_allclose(interval(0.01, 0.1, tail=tail).loc[1], ends, rtol=1e-8)


def test_the_first_step_is_the_mixture_of_the_rescaled_draws():
    ahead, (means, variances) = draws().forecast(), rescaled(draws())
    parts = stats.norm(means, np.sqrt(variances))
    assert ahead.mean[1] == pytest.approx(means.mean())
    assert ahead.variance[1] == pytest.approx(variances.mean())
    assert ahead.return_variance[1] == pytest.approx(variances.mean() + means.var())
    for tail, sign in (("lower", -1), ("upper", 1)):
        cut = optimize.brentq(lambda x, s=sign: parts.cdf(x).mean() - 0.5 - s * 0.49, -50, 50)
        beyond = variances * parts.pdf(cut)
        beyond += sign * means * (parts.sf(cut) if sign > 0 else parts.cdf(cut))
        assert ahead.value_at_risk(tail=tail)[1] == pytest.approx(sign * cut)
        assert ahead.expected_shortfall(tail=tail)[1] == pytest.approx(beyond.mean() / 0.01)
    assert ahead.value_at_risk()[1] != pytest.approx(ahead.plug_in.value_at_risk()[1], rel=1e-4)


def test_each_path_is_from_one_rescaled_draw_and_has_random_numbers_of_its_own():
    ahead, (means, variances) = draws().forecast(3), rescaled(draws())
    owners = np.arange(10_000) % 59
    np.testing.assert_allclose(ahead.variance_paths[0], variances[owners], rtol=1e-8)
    z = (ahead.paths - means[owners]) / np.sqrt(ahead.variance_paths)
    assert len(np.unique(z.round(12))) == z.size
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    last = ahead.variance_paths[-1]
    assert last.mean() == pytest.approx(ahead.variance[3], abs=4 * stats.sem(last))
    assert not np.array_equal(draws().forecast(3, seed=1).paths, ahead.paths)


def test_simulation_noise_does_not_widen_later_intervals():
    # The second scheme has the same draws with a hundredth of the spread.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (1000, 59))
    widths = []
    for scheme in (weights, 1 + 1e-2 * weights):
        ahead = jv.bootstrap(fitted(), scheme=scheme).forecast(3)
        ends = np.log(ahead.value_at_risk_interval(0.01, 0.1, cumulative=True))
        widths.append(ends["upper"] - ends["lower"])
    # Independent paths would add an error of 2% to each draw, which the second multiplies by 350.
    # What remains is the curvature of the VaR in the parameters, of the order of its 5% error.
    np.testing.assert_allclose(*widths, rtol=0.15)


def test_simulation_noise_hardly_moves_later_intervals():
    forecasts = [draws().forecast(3, seed=seed) for seed in range(4)]
    ends = np.array([ahead.value_at_risk_interval(0.01, 0.5).loc[3] for ahead in forecasts])
    # The paths of one seed would move it by their simulation error, and those of 25 by a fifth.
    error = forecasts[0].plug_in.simulation_error()["value_at_risk"][3]
    assert 0 < ends.mean(axis=1).std(ddof=1) < 2.3 * error / 5


def test_resampled_residuals_add_the_error_of_their_quantile():
    result = jv.bootstrap(fitted(), draws=399, seed=0)
    both = [result.forecast(method=method) for method in ("auto", "historical")]
    known, resampled = (np.ptp(np.log(x.value_at_risk_interval(0.05, 0.32))) / 2 for x in both)
    # The variance of the logarithm of a quantile of 1,000 standardised normal values.
    q = stats.norm.ppf(0.95)
    added = (0.05 * 0.95 / stats.norm.pdf(q) ** 2 - 1 - q**2 / 2) / q**2 / 1000
    # A bootstrap finds the standard error of a quantile with a relative error of 1 / 50^(1/4) / 2.
    assert np.sqrt(resampled**2 - known**2) == pytest.approx(np.sqrt(added), rel=3 * 0.19)
    z, (means, variances) = stats.zscore(fitted().std_resid.to_numpy()), rescaled(result)
    mixed = np.sort(means[:, None] + np.sqrt(variances)[:, None] * z, axis=None)
    for tail, losses in (("lower", -mixed), ("upper", mixed[::-1])):
        # One residual more or less in the tail is a share of a thousandth.
        beyond = losses[losses >= both[1].value_at_risk(0.05, tail=tail)[1]]
        assert len(beyond) / len(losses) == pytest.approx(0.05, abs=1e-3)
        assert both[1].expected_shortfall(0.05, tail=tail)[1] == pytest.approx(beyond.mean())


def test_the_filter_goes_on_through_rows_added_after_the_fit():
    later = np.array([3.0, -4.0])
    result = jv.bootstrap(fitted().update(later), scheme="residual", draws=59, seed=0)
    ends = np.sort(risk_at(result.estimates, y=np.append(Y, later)))[[2, -3]]
    np.testing.assert_allclose(result.forecast().value_at_risk_interval(0.01, 0.1).loc[1], ends)


def test_failed_draws_are_left_out_and_counted():
    weights = np.random.default_rng(0).uniform(size=(1000, 23))
    weights[:, :7] = np.eye(1000, 1, -5)
    fit = jv.fit(jv.ARCH(mean="zero"), Y, method="linear")
    with pytest.warns(jv.ConvergenceWarning):
        result, none = (jv.bootstrap(fit, scheme=weights, draws=n) for n in (23, 8))
    ahead = result.forecast(method="simulation")
    assert (ahead.num_draws, ahead.num_failed) == (16, 7)
    assert "7 failed" in str(ahead)
    assert ahead.value_at_risk_interval().notna().to_numpy().all()
    with pytest.raises(jv.InputError, match="Only 1 of the 8 draws"):
        none.forecast()


@pytest.mark.slow
def test_a_draw_whose_variance_turns_negative_is_left_out_with_a_warning():
    x = np.random.default_rng(0).uniform(size=1000)
    fit = jv.fit(jv.ARCH(mean="zero"), Y * np.sqrt(1 + 2 * x), variance_x=x)
    result = jv.bootstrap(fit, draws=20, seed=0)
    # Just above this value of the regressor, the estimate's own variance is still positive.
    edge = -fit.forecast(variance_x=[0.0]).variance[1] / fit.params["variance[x0]"]
    with pytest.warns(jv.DataWarning, match="of the draws for ARCH.* are left out"):
        ahead = result.forecast(variance_x=[0.99 * edge])
    assert 0 < ahead.num_failed == 20 - ahead.num_draws


def test_apply_load_and_pickle_change_nothing(tmp_path):
    ahead = draws().forecast(3, seed=4)
    right = ahead.value_at_risk_interval(cumulative=True)
    draws().apply("persistence").save(tmp_path / "draws")
    ahead.save(tmp_path / "ahead")
    others = jv.load(tmp_path / "draws").forecast(3, seed=4), jv.load(tmp_path / "ahead")
    for again in (*others, pickle.loads(pickle.dumps(ahead))):
        assert isinstance(again, jv.Forecast)
        assert str(again) == str(ahead)
        pd.testing.assert_frame_equal(again.value_at_risk_interval(cumulative=True), right)


def test_bad_input():
    with pytest.raises(jv.InputError, match="takes no argument 'shocks'"):
        draws().forecast(shocks=[1.0])
    with pytest.raises(jv.InputError, match="alpha"):
        draws().forecast().value_at_risk_interval(0.01, 90)
    with pytest.raises(jv.InputError, match="Raise reps"):
        draws().forecast(3, reps=100).value_at_risk_interval(0.01)
    with pytest.warns(jv.InferenceWarning, match="needs 1,999 or more"):
        draws().forecast().value_at_risk_interval(0.01, 0.001)
    assert not hasattr(fitted().forecast(), "value_at_risk_interval")


def test_draws_take_the_sandwichs_shape_and_stay_in_their_range():
    generator, information = np.random.default_rng(0), np.diag([3.0, 1e-4, 0.5, 1])
    a, b = generator.standard_normal((2, 500))
    # The third parameter is tied to the first, and the last is fixed.
    theta = np.column_stack([a, 100 * (a + b), 1 - a, np.full(500, 0.3)])
    bread = 9 * np.cov(theta, rowvar=False)
    for lower in (np.full(4, -np.inf), theta.min(axis=0)):
        moved, spread = with_sandwich(theta, 9, information, lower, np.full(4, np.inf))
        found = np.cov(moved, rowvar=False) / spread**2
        np.testing.assert_allclose(found, bread @ information @ bread, rtol=1e-9, atol=1e-12)
        assert (moved >= lower).all()


@pytest.mark.slow
def test_cloning_follows_its_covariance_and_a_posterior_its_draws(tmp_path):
    # Under errors with heavy tails, the sandwich is much wider than the Hessian says.
    y = Y * np.random.default_rng(0).uniform(0, 1, 1000) ** 0.75
    options = {"clones": 100, "seed": 0, "draws": 250}
    for kind in ("hessian", "robust"):
        cloned = jv.data_clone(jv.GARCH(), y, covariance=kind, **options)
        steps, theta = 1e-6 * np.eye(4), cloned.params.to_numpy()
        slopes = (risk_at(theta + steps, y=y) - risk_at(theta - steps, y=y)) / 2e-6
        error = np.sqrt(slopes @ cloned.param_cov.to_numpy() @ slopes)
        lower, upper = cloned.forecast().value_at_risk_interval(0.01, 0.1).loc[1]
        # Two such quantiles of 1,000 draws give their distance with a relative error of 3%.
        assert upper - lower == pytest.approx(2 * stats.norm.ppf(0.95) * error, rel=4 * 0.03)
    cloned.forecast().save(tmp_path / "ahead")
    assert str(jv.load(tmp_path / "ahead")) == str(cloned.forecast())

    with warnings.catch_warnings(action="ignore"):
        short = jv.posterior(jv.GARCH(), y, seed=0, draws=20)
    with pytest.warns(jv.ConvergenceWarning, match="draws that did not converge.*poor mixing"):
        ahead = short.forecast()
    ends = np.quantile(risk_at(short.draws, y=y), [0.05, 0.95], method="weibull")
    np.testing.assert_allclose(ahead.value_at_risk_interval(0.01, 0.1).loc[1], ends, rtol=1e-6)
