"""Fits that are certified, and yet must say that their usual figures do not hold."""

import math
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from experiments import sources
from tests.support import S, dax, needs_data

NOISE = np.random.default_rng(0).standard_normal((500, 20))
WEEK = np.resize([1.0, 1, 1, 1, 3], 180)
FEEDING = {"lags": 2, "mean": jv.ARMA(ar=2, constant=False)}
FEEDING_TRUTH = [0.5, 0.3, 0, 0.4, 0.5]


def notes(result):
    return " ".join(result.summary().notes)


def ratio_in(text):
    return float(re.search(r"constant variance is (\d+\.\d+)", text)[1])


def first_fit(model, wanted, columns=NOISE.T):
    return next(fit for fit in (jv.fit(model, y) for y in columns) if wanted(fit.params))


def test_no_figure_rests_on_an_unidentified_beta():
    fit = first_fit(jv.GARCH(), lambda p: p["alpha[1]"] == 0)
    assert fit.tvalues.isna().tolist() == [False, True, True, True]
    assert np.isnan([fit.persistence, fit.half_life, fit.lyapunov_exponent]).all()
    facts = dict(fit.summary().facts)
    assert facts["Half-life"] == facts["Persistence"] == "-"
    held = jv.fit(jv.GARCH(), fit.resid, fixed={"beta[1]": 0.5, "alpha[1]": 0})
    assert held.half_life == 1
    assert held.std_err["omega"] > 0


def test_nor_on_that_of_a_model_which_does_not_declare_it():
    class Own(jv.GARCH):
        def news(self, params, shock, level):
            return (jnp.square(shock),)

    fit = first_fit(Own(), lambda p: p["alpha[1]"] == 0)
    assert math.isnan(fit.half_life)
    assert "The shocks have no effect" in notes(fit)


def test_weak_clustering_is_noted_with_its_likelihood_ratio():
    fit = first_fit(jv.GARCH(), lambda p: p["alpha[1]"] > 0.01)
    constant = stats.norm.logpdf(fit.resid, fit.resid.mean(), fit.resid.std(ddof=0)).sum()
    assert ratio_in(notes(fit)) == pytest.approx(2 * (fit.loglikelihood - constant), abs=0.006)
    assert "clustering" not in notes(jv.fit(jv.GARCH(), dax()))


def test_heavy_tails_do_not_pass_for_clustering():
    columns = np.random.default_rng(0).standard_t(4, (9, 500))
    fit = first_fit(jv.GARCH(dist="t"), lambda p: p["alpha[1]"] > 0.01, columns)
    constant = stats.t.logpdf(fit.resid, *stats.t.fit(fit.resid, floc=0)).sum()
    assert ratio_in(notes(fit)) == pytest.approx(2 * (fit.loglikelihood - constant), abs=0.006)


@pytest.mark.slow
def test_a_weakly_identified_diffusion_warns_and_names_the_profile_interval():
    model = jv.GARCHDiffusion()
    panel = jv.simulate(model, [0.6, 0.5, 0.2], 2000, reps=2, seed=0, dt=0.25).returns
    with pytest.warns(jv.InferenceWarning, match="theta is weakly identified.*profile") as caught:
        fit = jv.fit(model, panel[:, 0], dt=0.25)
    constant = stats.norm.logpdf(panel[:, 0], 0, np.sqrt(np.mean(panel[:, 0] ** 2))).sum()
    message = str(caught[0].message)
    assert ratio_in(message) == pytest.approx(2 * (fit.loglikelihood - constant), abs=0.006)
    assert message in notes(fit)
    with pytest.warns(jv.InferenceWarning, match="of 2 series"):
        jv.fit_many(model, panel, dt=0.25)
    with warnings.catch_warnings(action="error"):
        jv.fit(model, dax(), dt=1)


@pytest.mark.slow
def test_a_bootstrap_of_the_moment_estimator_says_that_it_misses_the_dependence():
    y = jv.simulate(jv.GARCHDiffusion(), [3, 2, 1.6], 4000, seed=0, dt=0.25).returns
    fit = jv.fit(jv.GARCHDiffusion(), y, dt=0.25, method="moments")
    with pytest.warns(jv.InferenceWarning, match="weights single rows"):
        jv.bootstrap(fit, scheme="uniform", draws=2, seed=0)


def test_every_summary_of_cogarch_says_that_its_estimator_is_inconsistent():
    model = jv.COGARCH()
    fit = jv.fit(model, S, dt=1)
    study = jv.monte_carlo_grid(model, fit.params, grid={"nobs": [2000]}, reps=2, seed=0, dt=1)
    results = (
        fit,
        jv.fit_many(model, S, dt=1),
        jv.bootstrap(fit, draws=2, seed=0),
        study,
        study[2000],
    )
    assert all("inconsistent" in notes(result) for result in results)


@pytest.mark.slow
def test_cloning_says_when_the_data_show_no_clustering():
    scheme = jv.COGARCH(simulation="discrete")
    panel = jv.simulate(scheme, [0.25, 0.35, 0.02], 180, reps=4, seed=0, dt=WEEK).returns
    for y in panel.T:
        with pytest.warns(UserWarning, match="clustering|chains|pile up"):
            cloned = jv.data_clone(jv.COGARCH(), y, dt=WEEK, clones=20, seed=0, draws=200)
        constant = stats.norm.logpdf(y, 0, np.sqrt(WEEK * np.mean(y**2 / WEEK))).sum()
        ratio = 2 * (jv.fit(jv.COGARCH(), y, dt=WEEK).loglikelihood - constant)
        assert ratio_in(cloned.verdict) == pytest.approx(ratio, abs=0.5)
        assert not cloned.identified
        assert not cloned.converged
        assert "more clones" not in cloned.verdict
    assert "inconsistent" in notes(cloned)


def test_an_ma_root_on_the_unit_circle_gets_a_warning():
    with pytest.warns(jv.InferenceWarning, match="unit circle"):
        fit = jv.fit(jv.GARCH(mean=jv.ARMA(ma=1)), np.diff(S[:300], prepend=0))
    assert "unit circle" in notes(fit)


@needs_data
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.InferenceWarning")
@pytest.mark.parametrize("stock", ["WMT", "MSFT", "AXP", "UTX"])
def test_arma_2_2_finds_maxima_with_complex_roots(stock):
    y = jv.to_returns(sources.read("dow30.csv")[stock], percent=True)[-1000:]
    model = jv.GARCH(mean=jv.ARMA(2, 2))
    best = jv.fit(model, y)
    assert best.converged
    for angle in np.pi * np.arange(1, 12) / 12:
        ar = 1.9 * np.cos(angle), -(0.95**2)
        start = {"ar[1]": ar[0], "ar[2]": ar[1], "ma[1]": -ar[0], "ma[2]": -ar[1]}
        with warnings.catch_warnings(action="ignore"):
            rival = jv.fit(model, y, start=start, search="none")
        assert not rival.converged or best.loglikelihood > rival.loglikelihood - 1e-5


def test_a_weighted_mean_rescues_the_variance_equation_under_very_heavy_tails():
    plain, weighted = (jv.LogARCH(**FEEDING, weighted_mean=x) for x in (False, True))
    panel = jv.simulate(plain, FEEDING_TRUTH, 10_000, reps=20, seed=0).returns
    with pytest.warns(jv.InferenceWarning, match="20 of 20 series.*weighted_mean=True"):
        before = jv.fit_many(plain, panel)
    after = jv.fit_many(weighted, panel)
    covered = [
        ((x.params - FEEDING_TRUTH).abs() < 1.96 * x.std_err).mean() for x in (before, after)
    ]
    # A share of 20 has a standard error of 0.08 to 0.1.
    assert covered[0]["omega"] < 0.55 < 0.65 < covered[1].min()


def test_the_weighted_mean_is_weighted_least_squares_in_every_function(float64):
    model, y = jv.LogARCH(**FEEDING, weighted_mean=True), S[:600]
    fit = jv.fit(model, y)
    variance = fit.conditional_volatility.to_numpy()[4:] ** 2
    sigma = np.sqrt(variance + 0.1 * stats.gmean(variance))
    right = np.linalg.lstsq(np.c_[y[3:-1], y[2:-2]] / sigma[:, None], y[4:] / sigma)[0]
    # The last round's weights are those of the round before.
    np.testing.assert_allclose(fit.params[:2], right, atol=0.05 * fit.std_err[:2].min())
    np.testing.assert_allclose(jv.estimate(model, y), fit.params, atol=1e-9)
    with pytest.raises(jv.InputError, match="no mean to weight"):
        jv.fit(jv.LogARCH(weighted_mean=True), y)


def test_weak_clustering_is_noted_for_a_log_garch_by_least_squares():
    y = np.random.default_rng(0).standard_normal((1000, 100))[:, 2]
    fit, logs = jv.fit(jv.LogGARCH(), y), np.log(y**2)
    assert abs(fit.tvalues["beta[1]"]) > 20
    right = 1000 * np.log(logs.var() / np.log(fit.std_resid**2).var(ddof=0))
    assert ratio_in(notes(fit)) == pytest.approx(right, abs=0.006)


def test_a_regressors_gain_does_not_pass_for_clustering():
    late = np.arange(1000) >= 500
    y = np.random.default_rng(9).standard_normal(1000) * np.sqrt(1 + late)
    fit = jv.fit(jv.GARCH(mean="zero"), y, variance_x=late)
    steps = sum(stats.norm.logpdf(x, 0, np.sqrt(np.mean(x**2))).sum() for x in (y[~late], y[late]))
    assert ratio_in(notes(fit)) == pytest.approx(2 * (fit.loglikelihood - steps), abs=0.006)


def test_a_distribution_that_is_not_standardised_gets_a_warning():
    class Logistic(jv.Distribution):
        def logpdf(self, params, z):
            return -z - 2 * jnp.logaddexp(0, -z)

    with pytest.warns(jv.InferenceWarning, match="mean square of 3.29"):
        fit = jv.fit(jv.ARCH(dist=Logistic()), S, fixed=[0, 1, 0.1])
    assert "not standardised" in notes(fit)
