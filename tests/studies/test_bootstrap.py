from functools import cache

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.runtime.devices import precision
from jaxvol.studies.bootstrap_arguments import read_job
from tests.support import S, garch_paths

SCHEMES = ["multinomial", "uniform", "exponential", "residual"]
MODEL, Y = jv.GARCH(), garch_paths(1000, 1, seed=0, alpha=0.2, beta=0.7)[:, 0]
WEIGHTS = np.random.default_rng(0).gamma(4, size=(len(Y), 60))


@cache
def fitted():
    return jv.fit(MODEL, Y)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("method", ["linear", "likelihood"])
@pytest.mark.slow
def test_standard_errors_on_a_long_series_are_the_asymptotic_ones(method, scheme):
    y = jv.simulate(jv.ARCH(1), [0.1, 1.0, 0.2], 16_000, seed=0).returns
    fit = jv.fit(jv.ARCH(1), y, method=method)
    result = jv.bootstrap(fit, scheme=scheme, draws=800, seed=0)
    # A spread of 800 draws has a relative error of 2.5%. The two estimates of it differ by
    # sample means of z⁴ and the like, whose error is about sqrt(96 / 4 / 16,000) / 2 = 2%.
    np.testing.assert_allclose(result.std_err, fit.std_err, rtol=3.5 * np.hypot(0.025, 0.02))
    raw = result.estimates.std()
    np.testing.assert_allclose(
        raw / result.std_err, 12**-0.5 if scheme == "uniform" else 1, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("scheme", "distribution"),
    [("uniform", stats.uniform(0.5)), ("exponential", stats.expon()), ("multinomial", None)],
)
def test_weights_have_their_distribution_mean_one_and_the_stated_spread(scheme, distribution):
    job = read_job(fitted(), scheme, 0, "none")
    with precision():
        weights = np.asarray(job.weights(0))
    np.testing.assert_allclose(weights.mean(axis=0), 1)
    variances = weights.var(axis=0)
    assert variances.mean() == pytest.approx(job.spread(0) ** 2, abs=4 * stats.sem(variances))
    if distribution is None:
        assert np.mean(weights == 0) == pytest.approx(np.exp(-1), abs=4 * 0.5 / weights.size**0.5)
    else:
        assert stats.kstest(weights[:, :5].ravel(), distribution.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"fixed": {"mu": 0.01}, "weights": 1.0 + np.arange(len(Y)) % 2}),
        (jv.ARCH(2), {"method": "linear"}),
        (jv.GJR(mean=jv.ARMA(1)), {"mean_x": S[: len(Y)], "constraints": lambda p: 1 - p["omega"]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The bootstrap takes each row")
@pytest.mark.slow
def test_a_draw_is_the_weighted_fit(model, options):
    fit = jv.fit(model, Y, **options)
    result = jv.bootstrap(fit, scheme=WEIGHTS)
    assert len(result.estimates) == 60
    assert result.weight_spread == pytest.approx(
        (WEIGHTS / WEIGHTS.mean(axis=0)).var(axis=0).mean() ** 0.5
    )
    weights = WEIGHTS[:, 41] * options.get("weights", 1)
    alone = jv.fit(model, Y, **options | {"weights": weights})
    np.testing.assert_allclose(result.estimates.loc[41], alone.params, atol=1e-6)


def test_intervals_and_functions_against_numpy():
    fit, result = fitted(), jv.bootstrap(fitted(), scheme=WEIGHTS)
    draws = [jv.fit(MODEL, Y, weights=w / w.mean()) for w in WEIGHTS.T]

    def ratio(p):
        return p["alpha[1]"] / p["beta[1]"]

    def value_and_error(fit):
        alpha, beta = fit.params[2:]
        slope = np.array([0, 0, 1 / beta, -alpha / beta**2])
        return alpha / beta, np.sqrt(slope @ fit.param_cov @ slope)

    (value, error), (values, errors) = (
        value_and_error(fit),
        np.transpose([*map(value_and_error, draws)]),
    )
    deviations, derived = (values - value) / result.weight_spread, result.apply(ratio)
    assert derived.std_err["ratio"] == pytest.approx(deviations.std(ddof=1), rel=1e-4)
    expected = {
        "percentile": value + np.quantile(deviations, [0.05, 0.95]),
        "basic": value - np.quantile(deviations, [0.95, 0.05]),
        "studentized": value - error * np.quantile(deviations / errors, [0.95, 0.05]),
    }
    for kind, ends in expected.items():
        np.testing.assert_allclose(derived.conf_int(0.1, kind=kind).loc["ratio"], ends, rtol=1e-4)
    persistence = result.apply("persistence").estimates["persistence"]
    np.testing.assert_allclose(persistence, result.estimates[["alpha[1]", "beta[1]"]].sum(axis=1))
    assert list(result.apply(lambda p: {"z": p["mu"], "a": p["omega"]}).params.index) == ["z", "a"]


def test_residual_draws_rebuild_the_series_from_the_fitted_model():
    model, x = jv.EGARCH(mean=jv.ARMA(2), presample=1.5), S[: len(Y)]
    params = [0.1, 0.2, -0.1, 0.5, 0.0, 0.2, -0.1, 0.9]
    fit = jv.fit(model, Y, mean_x=x, fixed=params)
    with precision():
        rebuilt = np.asarray(read_job(fit, "residual", 0, "none").block(0))[:, 7]
    assert np.array_equal(rebuilt[:2], Y[:2])
    used = jv.fit(model, rebuilt, mean_x=x, fixed=params).std_resid.dropna().to_numpy()
    pool = stats.zscore(fit.std_resid.dropna().to_numpy())
    assert np.abs(used[:, None] - pool).min(axis=1).max() < 1e-10
    assert len(np.unique(used.round(8))) == pytest.approx(len(pool) * (1 - np.exp(-1)), abs=40)


@pytest.mark.parametrize("scheme", [*SCHEMES, lambda key, n: jax.random.poisson(key, 1, (n,))])
def test_a_draw_depends_on_the_seed_and_its_number_alone(scheme):
    whole = jv.bootstrap(fitted(), scheme=scheme, draws=200, seed=1).estimates
    part = jv.bootstrap(fitted(), scheme=scheme, draws=150, seed=1, chunk_size=70).estimates
    np.testing.assert_allclose(part, whole[:150], atol=1e-9)
    other = jv.bootstrap(fitted(), scheme=scheme, draws=150, seed=2).estimates
    assert pd.concat([whole, other])["mu"].is_unique


def test_failed_draws_are_kept_counted_and_shown():
    fit = jv.fit(MODEL, Y, start=fitted().params, max_iterations=8, search="none")
    with pytest.warns(jv.ConvergenceWarning, match="Of 100 draws, .* failed: iteration limit"):
        result = jv.bootstrap(fit, draws=100, seed=0)
    failed = (~result.converged).sum()
    assert 0 < failed < 98
    assert len(result.estimates) == 100
    assert f"{failed} failed" in str(result)
    np.testing.assert_allclose(
        result.std_err * result.weight_spread, result.estimates[result.converged].std()
    )


def test_an_estimate_on_a_bound_gets_a_warning_but_an_equality_does_not():
    with pytest.warns(jv.BoundaryWarning, match=r"alpha\[1\] <= 0.05.*unreliable"):
        result = jv.bootstrap(jv.fit(MODEL, Y, bounds={"alpha[1]": (0, 0.05)}), draws=50, seed=0)
    assert "unreliable" in str(result)
    assert (result.estimates["alpha[1]"] <= 0.05).all()
    integrated = jv.bootstrap(jv.fit(jv.IGARCH(), Y), draws=50, seed=0)
    np.testing.assert_allclose(integrated.apply("persistence").estimates, 1, atol=1e-12)


def test_frequency_weights_get_a_warning():
    with pytest.warns(jv.DataWarning, match="frequencies"):
        jv.bootstrap(jv.fit(jv.ARCH(1), Y, method="linear", weights=4), draws=20, seed=0)


def test_the_plot_has_a_panel_for_each_parameter():
    figure = jv.bootstrap(fitted(), draws=50, seed=0).plot()
    assert [axes.get_title() for axes in figure.axes] == list(MODEL.parameter_names)
    assert figure.axes[1].lines[0].get_xdata()[0] == fitted().params["omega"]
    plt.close(figure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": MODEL}, "result of jaxvol.fit"),
        ({"scheme": "wild"}, "Choose from 'multinomial'"),
        ({"seed": None}, "seed is required"),
        ({"draws": 1}, "at least 2"),
        ({"draws": 2**31 - 1}, "would take"),
        ({"scheme": WEIGHTS[1:]}, "999 rows and y has 1000"),
        ({"scheme": WEIGHTS, "draws": 61}, "only 60 columns"),
        ({"scheme": -WEIGHTS}, r"scheme\[0\] is negative at position 0"),
        ({"scheme": WEIGHTS * np.nan}, "missing"),
        ({"scheme": WEIGHTS * 0}, "all zeros"),
        ({"scheme": WEIGHTS**0}, "weights that vary"),
        ({"scheme": lambda key, n: jax.random.normal(key, (n,))}, "not negative"),
        ({"scheme": lambda key, n: jax.random.uniform(key, (5,))}, r"got shape \(5,\)"),
        ({"scheme": lambda key, n: np.arange(n)}, "same weights in every draw"),
        ({"scheme": WEIGHTS[:, [0] * 20]}, "same weights in every draw"),
        ({"scheme": lambda n: np.ones(n)}, r"scheme\(key, nobs\)"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.bootstrap(**{"fit": fitted(), "draws": 20, "seed": 0} | changes)


def test_fits_without_an_estimate_are_refused():
    with pytest.warns(jv.ConvergenceWarning):
        unfinished = jv.fit(MODEL, Y, max_iterations=1)
    for fit, message in [
        (unfinished, "did not converge"),
        (jv.fit(MODEL, Y, fixed=fitted().params), "no free"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            jv.bootstrap(fit, seed=0)
