from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate import GeneralizedError, SkewStudent
from scipy import integrate, special, stats

import jaxvol as jv
from tests.support import S, dax

ZERO = jv.GARCH(mean="zero")


def at(model, values, y=S, **data):
    return jv.fit(model, y, fixed=values, **data)


def with_first_variance(model, values, variance):
    """A model evaluated on data whose last shock makes the next variance this one."""
    fit = at(model, values)
    square = (variance - fit.update(0.0).forecast().variance[1]) / fit.params["alpha[1]"]
    return fit.update(np.sqrt(square))


def assert_agrees_with_simulation(fit, horizon=6, **data):
    exact = fit.forecast(horizon, method="exact", **data)
    simulated = fit.forecast(horizon, method="simulation", reps=100_000, **data)
    paths, mean = simulated.paths, exact.mean.to_numpy()[:, None]
    for expected, values in [
        (exact.mean, paths),
        (exact.return_variance, (paths - mean) ** 2),
        (exact.cumulative_variance, (paths - mean).cumsum(axis=0) ** 2),
    ]:
        np.testing.assert_array_less(abs(values.mean(axis=1) - expected), 4 * stats.sem(values, 1))
    # The mean of the conditional variances errs less than that of the squares.
    np.testing.assert_array_less(
        abs(simulated.variance - exact.variance), 4 * stats.sem(paths**2, 1)
    )


@pytest.mark.parametrize(
    ("model", "options", "values"),
    [
        (jv.GARCH(), {}, [0.02, 0.05, 0.1, 0.88]),
        (jv.ARCH(3, mean="zero"), {"mean": "Zero", "p": 3, "q": 0}, [1, 0.1, 0.2, 0.3]),
        (
            jv.GJR(2, 2, 2, mean=jv.ARMA(ar=[1, 3]), dist="t"),
            {"mean": "AR", "lags": [1, 3], "p": 2, "o": 2, "q": 2, "dist": "t"},
            [0.02, 0.4, -0.2, 0.05, 0.02, 0.03, 0.1, -0.02, 0.5, 0.35, 7],
        ),
    ],
)
def test_formulas_match_arch(model, options, values):
    ours = at(model, values, dax()).forecast(20)
    theirs = arch_model(dax(), **options).fix(values).forecast(horizon=20)
    assert ours.method == "exact"
    np.testing.assert_allclose(ours.mean, theirs.mean.iloc[-1], rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(ours.variance, theirs.residual_variance.iloc[-1], rtol=1e-8)
    np.testing.assert_allclose(ours.return_variance, theirs.variance.iloc[-1], rtol=1e-8)


def test_egarch_gives_the_expected_variance_and_not_the_exponential_of_the_expected_log():
    values = omega, alpha, gamma, beta = 0.01, 0.3, -0.1, 0.9
    fit = at(jv.EGARCH(mean="zero"), values)
    found = fit.forecast(5).variance

    def factor(c):
        sides = (c * (alpha + gamma), c * (alpha - gamma))
        return sum(np.exp(s**2 / 2) * stats.norm.cdf(s) for s in sides) / np.exp(
            c * alpha * np.sqrt(2 / np.pi)
        )

    theirs = arch_model(S, mean="Zero", vol="EGARCH", o=1).fix(values).forecast()
    assert found[1] == pytest.approx(theirs.variance.iloc[-1, 0], rel=1e-8)
    for h in range(1, 5):
        factors = [np.exp(omega * beta**j) * factor(beta**j) for j in range(h)]
        assert found[h + 1] == pytest.approx(found[1] ** beta**h * np.prod(factors), rel=1e-9)
    assert_agrees_with_simulation(fit)


def test_an_infinite_variance_is_said_and_leaves_the_quantiles():
    fit = at(jv.EGARCH(mean="zero", dist="t"), [0, 0.1, -0.05, 0.9, 300])
    for method in ("auto", "simulation"):
        found = fit.forecast(3, method=method)
        assert np.isinf(found.variance).tolist() == [False, True, True]
        assert np.isinf(found.cumulative_variance).tolist() == [False, True, True]
        assert np.isfinite(found.value_at_risk()).all()
    assert "infinite from step 2" in str(found)
    assert np.isfinite(fit.forecast(3, method="historical").variance).all()


def test_log_models_by_the_moments_of_z():
    fit = at(jv.LogGARCH(), [0.1, 0.1, 0.85])
    h1, h2 = fit.forecast(2).variance
    moment = 2**0.1 * special.gamma(0.6) / np.sqrt(np.pi)
    assert h2 == pytest.approx(np.exp(0.1) * h1**0.95 * moment, rel=1e-9)
    assert_agrees_with_simulation(fit)
    # E|z|^(2 alpha) does not exist from alpha = −1/2 down.
    assert np.isinf(at(jv.LogARCH(), [0, -0.6]).forecast(2).variance).tolist() == [False, True]


def test_a_fit_that_assumes_no_distribution_resamples_its_residuals():
    fit = jv.fit(jv.LogARCH(), dax())
    found, z = fit.forecast(2, reps=100_000), fit.std_resid.dropna()
    z = (z - z.mean()) / z.std(ddof=0)
    assert found.method == "historical"
    assert found.value_at_risk(0.05)[1] == pytest.approx(-found.volatility[1] * z.quantile(0.05))
    following = np.exp(fit.params["omega"]) * (found.variance[1] * z**2) ** fit.params["alpha[1]"]
    assert abs(found.variance[2] - following.mean()) < 4 * following.std() / 100_000**0.5


def test_aparch_is_exact_only_at_a_power_of_two():
    aparch = at(jv.APARCH(), [0, 0.1, 0.1, 0.3, 0.8, 2]).forecast(5)
    gjr = at(jv.GJR(), [0, 0.1, 0.1 * 0.7**2, 0.4 * 0.3, 0.8]).forecast(5)
    np.testing.assert_allclose(aparch.variance, gjr.variance, rtol=1e-10)
    fit = at(jv.APARCH(), [0, 0.1, 0.1, 0.3, 0.8, 1])
    found = fit.forecast(2, reps=100_000)
    z = np.random.default_rng(0).standard_normal(10**6)
    following = (0.1 + (0.1 * (abs(z) - 0.3 * z) + 0.8) * found.volatility[1]) ** 2
    assert found.method == "simulation"
    assert abs(found.variance[2] - following.mean()) < 4 * following.std() / 90_000**0.5
    with pytest.raises(jv.InputError, match="no formula"):
        fit.forecast(2, method="exact")


def test_cogarch_forecasts_the_continuous_model_over_the_coming_gaps():
    values, gaps = [0.05, 0.2, 0.1], [1, 3, 0.5, 2]
    fit = at(jv.COGARCH(), values, dt=np.resize([1, 1, 3], 2000))
    found = fit.forecast(4, dt=gaps)
    spot = 0.5 + (found.variance[1] - 0.5) * 0.1 / -np.expm1(-0.1)
    paths = jv.simulate(jv.COGARCH(presample=spot), values, 4, dt=gaps, reps=100_000, seed=0)
    squares = paths.returns**2
    np.testing.assert_array_less(
        abs(squares.mean(axis=1) - found.variance), 4 * stats.sem(squares, 1)
    )
    assert_agrees_with_simulation(fit, 4, dt=gaps)
    with pytest.raises(jv.InputError, match="pass its values for the coming steps as dt="):
        fit.forecast(4)


def test_the_diffusion_forecasts_from_the_filtered_distribution_of_its_variance():
    fit = at(jv.GARCHDiffusion(), [0.6, 0.5, 0.4], dt=0.25)
    level, decay = fit.filtered_volatility.iloc[-1] ** 2, np.exp(-0.15 * np.arange(1, 7))
    expected = level * decay + 0.25 * 0.5 / 0.6 * (1 - decay)
    # The first step is the grid's, whose transition is right to about this.
    np.testing.assert_allclose(fit.forecast(6).variance, expected, rtol=1e-4)
    assert_agrees_with_simulation(fit)


def test_an_in_mean_term_is_simulated():
    fit = at(jv.GARCH(mean=jv.ARMA(in_mean="variance")), [0.1, 0.1, 0.1, 0.1, 0.8])
    found = fit.forecast(3, reps=100_000)
    assert found.mean[1] == pytest.approx(0.1 + 0.1 * found.variance[1])
    assert abs(found.mean[3] - 0.1 - 0.1 * found.variance[3]) < 4 * stats.sem(found.paths[2])


def test_a_band_uses_the_standard_deviation():
    found = with_first_variance(ZERO, [0.1, 0.1, 0.8], 100).forecast()
    np.testing.assert_allclose(found.interval().loc[1], [-19.59964, 19.59964], rtol=1e-6)


def test_t_errors_have_unit_variance_in_the_quantile_the_shortfall_and_the_paths():
    found = at(jv.GARCH(mean="zero", dist="t"), [1, 0, 0, 5]).forecast(2, reps=200_000)
    distribution = stats.t(5, scale=0.6**0.5)
    assert found.value_at_risk(0.05)[1] == pytest.approx(1.5608, abs=5e-5)
    shortfall = -distribution.expect(ub=distribution.ppf(0.05), conditional=True)
    assert found.expected_shortfall(0.05)[1] == pytest.approx(shortfall, rel=1e-7)
    error = np.sqrt(0.05 * 0.95 / 200_000) / distribution.pdf(distribution.ppf(0.05))
    assert abs(found.value_at_risk(0.05)[2] + distribution.ppf(0.05)) < 4 * error
    assert abs(found.expected_shortfall(0.05)[2] - shortfall) < 4 * 1.2 / 10_000**0.5


@pytest.mark.parametrize(
    ("model", "values"), [(ZERO, [0.1, 0.1, 0.8]), (jv.GJR(), [0, 0.1, 0.05, 0.1, 0.8])]
)
def test_the_variance_decays_to_its_long_run_level(model, values):
    found = with_first_variance(model, values, 2).forecast(250).variance
    np.testing.assert_allclose(found[[1, 2, 3, 250]], [2, 1.9, 1.81, 1])


@pytest.mark.parametrize("skew", [-0.8, 0.8])
def test_strong_skew(skew):
    fit = at(jv.GJR(mean="zero", dist="skewt"), [0.1, 0.02, 0.15, 0.7, 6, skew])
    found, distribution = fit.forecast(2), SkewStudent()
    for tail in (0.005, 0.05, 0.45):
        with pytest.warns(jv.DataWarning) if tail > 0.25 else nullcontext():
            z = found.interval(2 * tail).loc[1] / found.volatility[1]
        np.testing.assert_allclose(
            distribution.cdf(z.to_numpy(), [6, skew]), [tail, 1 - tail], rtol=1e-9
        )
    share = distribution.partial_moment(2, 0, [6, skew])
    assert abs(share - 0.5) > 0.1
    assert found.variance[2] == pytest.approx(0.1 + (0.72 + 0.15 * share) * found.variance[1])
    beyond = distribution.partial_moment(1, distribution.ppf(0.01, [6, skew]), [6, skew]) / 0.01
    assert found.expected_shortfall()[1] == pytest.approx(-beyond * found.volatility[1])


@pytest.mark.parametrize("level", [1e-9, 0.01, 0.4])
def test_ged_quantiles_far_out(level):
    found = at(jv.GARCH(mean="zero", dist="ged"), [1, 0, 0, 1.2]).forecast()
    quantile = GeneralizedError().ppf(level, [1.2])
    assert found.value_at_risk(level)[1] == pytest.approx(-quantile, rel=1e-7)
    distribution = stats.gennorm(1.2, scale=stats.gennorm(1.2).var() ** -0.5)
    beyond = integrate.quad(lambda z: z * distribution.pdf(z) / level, -np.inf, quantile)[0]
    assert found.expected_shortfall(level)[1] == pytest.approx(-beyond, rel=1e-6)


def test_steps_skip_weekends_and_do_not_depend_on_the_horizon():
    fit = jv.fit(jv.GARCH(), dax())
    assert dax().index[-1].day_name() == "Friday"
    short, long = fit.forecast(2), fit.forecast(40)
    assert short.dates.tolist() == pd.to_datetime(["2004-09-20", "2004-09-21"]).tolist()
    assert long.dates.day_of_week.max() == 4
    pd.testing.assert_frame_equal(short.to_frame(), long.to_frame().head(2))
    np.testing.assert_allclose(short.paths, long.paths[:2], rtol=1e-12)
    assert not np.isin(fit.forecast(2, seed=1).paths, short.paths).any()
    assert (long.value_at_risk(cumulative=True).diff().dropna() > -0.5).all()
    assert (long.expected_shortfall() > long.value_at_risk()).all()


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range(end="2020-02-29", periods=2000), "2020-03-01"),
        (pd.date_range(end="2020-01-31", periods=2000, freq="ME").tolist(), "2020-02-29"),
        (
            pd.date_range(end="2020-01-03 10:00", periods=2000, freq="h").tolist(),
            "2020-01-03 11:00",
        ),
        (pd.period_range(end="2019Q4", periods=2000, freq="Q"), "2020Q1"),
        (pd.bdate_range(end="2020-01-03", periods=2000).strftime("%Y-%m-%d"), "2020-01-06"),
    ],
)
def test_other_calendars(index, following):
    dates = at(ZERO, [0.1, 0.1, 0.8], pd.Series(S, index)).forecast().dates
    assert str(dates[0]).startswith(following)


def test_regressors_enter_at_their_own_row():
    model, x = jv.GARCH(mean=jv.ARMA(ar=1, constant=False)), np.r_[S[:-1] ** 2, 6]
    fit = at(model, [0.3, 0.2, 0.1, 0.1, 0.8], np.r_[S[:-1], 8], mean_x=x)
    assert fit.forecast(mean_x=7).mean[1] == pytest.approx(3.8)
    assert fit.forecast(2, mean_x=[7, 1]).mean[2] == pytest.approx(0.3 * 3.8 + 0.2)
    for options, message in [
        ({}, "pass its values"),
        ({"mean_x": [1, 2, 3]}, "has 3 rows"),
        ({"mean_x": [1, np.nan]}, "missing"),
        ({"mean_x": np.ones((2, 2))}, "has 2 columns"),
        ({"mean_x": 1, "variance_x": 1}, "no variance_x"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            fit.forecast(2, **options)


def test_two_regressors_are_matched_by_name_and_by_date():
    dates = pd.bdate_range("2010-01-01", periods=2003)
    x = pd.DataFrame(np.random.default_rng(0).uniform(size=(2003, 2)), dates, ["a", "b"])
    values = [0.1, 1, -2, 0.1, 0.1, 0.8, 0.3]
    fit = at(jv.GARCH(), values, pd.Series(S, dates[:2000]), mean_x=x, variance_x=x["a"])
    data = {"mean_x": x[["b", "a"]], "variance_x": x["a"]}
    found = fit.forecast(3, **data)
    np.testing.assert_allclose(found.mean, 0.1 + x[2000:] @ [1, -2])
    assert found.variance[2] == pytest.approx(0.1 + 0.9 * found.variance[1] + 0.3 * x["a"].iloc[-2])
    assert_agrees_with_simulation(fit, 3, **data)
    with pytest.raises(jv.InputError, match="3 rows after"):
        fit.forecast(4, **data)
    with pytest.raises(jv.InputError, match="negative or overflows at step 2"):
        fit.forecast(2, mean_x={"a": 0, "b": 0}, variance_x=[0, -100])


def test_update_carries_the_filter_on_and_changes_nothing_earlier():
    y = dax()
    fit = jv.fit(jv.GARCH(presample="sample"), y[:60], fixed=[0, 0.05, 0.05, 0.94])
    whole = fit.update(y[60:])
    variances = list(fit.conditional_volatility**2)
    for last in y[59:]:
        variances.append(0.05 + 0.05 * last**2 + 0.94 * variances[-1])
    np.testing.assert_allclose(whole.conditional_volatility**2, variances[:-1], rtol=1e-12)
    assert whole.resid.index.equals(y.index)
    assert whole.forecast().variance[1] == pytest.approx(variances[-1], rel=1e-12)
    assert (len(fit.resid), whole.nobs, whole.loglikelihood) == (60, 60, fit.loglikelihood)
    assert "1,137 more observations" in str(whole)
    for other in (fit.update(y[60:70]).update(y[70:]), fit.update(y), fit.update(y[:40:-1])):
        pd.testing.assert_series_equal(other.std_resid, whole.std_resid)


def test_update_knows_undated_repeats_and_warns_of_prices():
    y, values = pd.Series(S, np.arange(2000) + 7), [0.1, 0.1, 0.8]
    fit = at(ZERO, values, y[:1990])
    whole = fit.update(y[1990:]).std_resid
    for repeating in (y, y[1980:], y[1989:]):
        pd.testing.assert_series_equal(fit.update(repeating).std_resid, whole)
    np.testing.assert_array_equal(at(ZERO, values, S[:1990]).update(S).std_resid, whole)
    pd.testing.assert_series_equal(fit.update(pd.Series(S[1990:])).std_resid, whole)
    with pytest.warns(jv.DataWarning, match="looks like prices"):
        fit.update([100.0, 101.0])


def test_update_with_regressors_and_gaps():
    x, values = pd.Series(np.cos(np.arange(2000)), name="x"), [0.1, 0.5, 0.1, 0.1, 0.8]
    y = pd.Series(S).mask(x.index == 1995)
    fit = at(jv.GARCH(presample=1), values, y[:1990], mean_x=x)
    updated = fit.update(y[1990:], mean_x=x, missing="drop")
    whole = at(jv.GARCH(presample=1), values, y, mean_x=x, missing="drop")
    pd.testing.assert_series_equal(updated.std_resid, whole.std_resid)
    with pytest.raises(jv.InputError, match="missing"):
        fit.update(y[1990:], mean_x=x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "at least 1"),
        (lambda fit: fit.forecast(10**6), "limited to"),
        (lambda fit: fit.forecast(10, reps=10**12), "Lower reps"),
        (lambda fit: fit.forecast(method="bootstrap"), "not known"),
        (lambda fit: fit.forecast(dt=1), "no dt"),
        (lambda fit: fit.forecast().value_at_risk(0.99), "such as 0.01"),
        (lambda fit: fit.forecast(2).value_at_risk(1e-5), "Raise reps"),
        (lambda fit: fit.forecast(method="historical").value_at_risk(0.001), "1,000 residuals"),
        (lambda fit: fit.update([0.1]), "with dates too"),
        (lambda fit: fit.update(dax()[:1000]), "after the fit's last row"),
        (lambda fit: fit.update(2 * dax()[990:]), "differs from the fitted data at 2003-11"),
        (lambda fit: fit.update(dax().mask(np.arange(1197) == 0, 9)), "differs from the fitted"),
        (lambda fit: fit.update(dax()[1000:].tz_localize("UTC")), "time zone"),
        (lambda fit: fit.update(dax()[1000:].shift()), "no complete observation at 2003-12"),
        (lambda fit: fit.update(dax()[1000:] * np.inf), "infinite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call(jv.fit(jv.GARCH(), dax()[:1000]))


def test_a_forecast_from_a_failed_fit_warns():
    with pytest.warns(jv.ConvergenceWarning):
        fit = jv.fit(jv.GARCH(), S, max_iterations=1)
    with pytest.warns(jv.ConvergenceWarning, match="This forecast"):
        fit.forecast()
