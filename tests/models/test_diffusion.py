"""The GARCH diffusion's simulator, theory and likelihood."""

import math
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxvol as jv
from tests.support import assert_same_fit, dax, normal_terms

MODEL, PAPER, DT = jv.GARCHDiffusion(), [0.6, 0.5, 0.4], 0.25
FINE, UNEQUAL = jv.GARCHDiffusion(nodes=80), jv.GARCHDiffusion(equal_gaps=False)


@cache
def samples(alpha=0.4):
    return jv.simulate(MODEL, [0.6, 0.5, alpha], 2000, reps=30, seed=0, dt=DT).returns


@cache
def dax_fit():
    return jv.fit(MODEL, dax(), dt=1)


def particles(params, y, dt, count, seed, lag=0):
    """A bootstrap filter: the log-likelihood, and σ²δ's mean before, at and ``lag`` after a row."""
    (theta, omega, alpha), rng = params, np.random.default_rng(seed)
    gaps = np.broadcast_to(dt, len(y))

    def advance(level, gap):
        shock = alpha * np.sqrt(gap) * rng.standard_normal(count)
        level = level * np.exp(shock - (theta + alpha**2 / 2) * gap)
        return level + omega / theta * (1 - np.exp(-theta * gap))

    level = 2 * omega / alpha**2 / rng.gamma(1 + 2 * theta / alpha**2, size=count)
    for _ in range(20):
        level = advance(level, gaps.mean())
    total, means, past = 0.0, [], np.zeros((lag + 1, count))
    for value, gap in zip(y, gaps, strict=True):
        level = advance(level, gap)
        past = np.vstack([level * gap, past[:-1]])
        weights = np.exp(normal_terms(value, past[0]))
        total += np.log(weights.mean())
        means.append([past[0].mean(), *(past[[0, -1]] @ weights / weights.sum())])
        places = (rng.random() + np.arange(count)) / count
        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), places)
        level, past = level[kept], past[:, kept]
    return total, np.array(means)


def assert_within_error(runs, expected, sigmas=4):
    """The mean of independent runs, along the first axis."""
    error = np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs))
    np.testing.assert_array_less(np.abs(np.mean(runs, axis=0) - expected), sigmas * error)


def test_theory_is_the_papers_equations_7_to_9():
    decay, mean = math.exp(-0.6 * DT), 0.5 / 0.6
    fourth = mean**2 * (1 - decay**2) / (1 - math.exp((0.16 - 1.2) * DT))
    first = decay * fourth + mean**2 * (1 - decay)
    expected = {"M2": mean, "M4": fourth, "E1": first, "kurtosis": 3 * fourth / mean**2}
    assert MODEL.moments(PAPER, DT) == pytest.approx(expected, rel=1e-12)
    covariances = (fourth - mean**2) * decay ** np.arange(4)
    np.testing.assert_allclose(MODEL.autocovariances(PAPER, DT, 3), covariances, rtol=1e-12)


def test_substeps_tend_to_the_integrated_variance_of_the_diffusion():
    variance = stats.invgamma(1 + 1.2 / 0.16, scale=1 / 0.16).var()

    def exact(lag):
        kernel = lambda u: (1 - abs(u)) * np.exp(-0.6 * 2 * abs(lag + u))  # noqa: E731
        return variance * integrate.quad(kernel, -1, 1, points=[0])[0]

    found = jv.GARCHDiffusion(substeps=1000).autocovariances(PAPER, 2, lags=2)
    np.testing.assert_allclose(found, [exact(0), exact(1), exact(2)], rtol=2e-3)


def test_a_moment_that_does_not_exist_is_infinite():
    heavy = MODEL.moments({"theta": 0.5, "omega": 1, "alpha": 1}, DT, lags=2)
    assert heavy == {"M2": 2, "M4": np.inf, "E1": np.inf, "E2": np.inf, "kurtosis": np.inf}
    assert MODEL.moments([0, 1, 1], DT)["M2"] == np.inf
    assert MODEL.autocovariances([0.5, 1, 1], DT) == [np.inf] * 2
    assert MODEL.autocovariances([0.5, 1, 0], DT) == [0, 0]


@pytest.mark.parametrize(("substeps", "dt"), [(1, DT), (4, 2.0)])
def test_simulated_moments_match_theory(substeps, dt):
    model = jv.GARCHDiffusion(substeps=substeps)
    paths = jv.simulate(model, PAPER, 2000, reps=1000, seed=1, dt=dt)
    x, v = paths.returns**2 / dt, paths.variance / dt - 0.5 / 0.6
    products = [x, x**2 / 3, x[1:] * x[:-1], x[2:] * x[:-2], v**2, v[1:] * v[:-1]]
    expected = [*model.moments(PAPER, dt, 2).values()][:4] + model.autocovariances(PAPER, dt)
    assert_within_error(np.transpose([p.mean(axis=0) for p in products]), expected)


def test_paths_start_in_the_stationary_distribution():
    first = jv.simulate(MODEL, PAPER, 1, reps=5000, seed=0, dt=1e-6, burn=0).variance[0] / 1e-6
    assert stats.kstest(first, stats.invgamma(1 + 1.2 / 0.16, scale=1 / 0.16).cdf).pvalue > 0.001
    still = jv.simulate(MODEL, [0.6, 0.5, 0], 1, seed=0, dt=2, burn=0)
    assert still.variance[0] == pytest.approx(2 * 0.5 / 0.6)


@pytest.mark.parametrize("case", ["paper", "dax", "rough", "slow", "weekends", "erratic"])
@pytest.mark.slow
def test_the_likelihood_matches_a_particle_filter(case):
    model, params, dt = {
        "paper": (MODEL, PAPER, DT),
        "dax": (MODEL, [0.0063, 0.0256, 0.124], 1),
        "rough": (MODEL, [0.5, 0.5, 1.2], 1),
        "slow": (MODEL, [0.002, 0.002, 0.04], 1),
        "weekends": (UNEQUAL, PAPER, DT * np.tile([1, 1, 1, 1, 3], 60)),
        # With 40 nodes, gaps so far apart leave the log-likelihood 0.05 too low.
        "erratic": (
            jv.GARCHDiffusion(nodes=160, equal_gaps=False),
            PAPER,
            np.random.default_rng(0).choice([0.02, 0.25, 3], 300),
        ),
    }[case]
    y = dax()[:300] if case == "dax" else jv.simulate(model, params, 300, seed=2, dt=dt).returns
    found = jv.fit(model, y, dt=dt, fixed=params).loglikelihood
    # The likelihood itself, not its logarithm, is what a particle filter estimates without bias.
    ratios = [np.exp(particles(params, y, dt, 4000, seed)[0] - found) for seed in range(12)]
    assert np.std(ratios) < 0.2
    assert_within_error(ratios, 1)


def test_the_three_volatilities_match_a_particle_filter():
    y, lag, rows = samples()[:80, 0], 40, [5, 17, 30]
    fit = jv.fit(MODEL, y, dt=DT, fixed=PAPER)
    runs = np.array([particles(PAPER, y, DT, 4000, seed, lag)[1] for seed in range(16)])
    # Forty rows on, a shock to the variance has decayed to 0.2%.
    assert_within_error(runs[:, rows, 0], fit.conditional_volatility[rows] ** 2)
    assert_within_error(runs[:, rows, 1], fit.filtered_volatility[rows] ** 2)
    assert_within_error(runs[:, np.add(rows, lag), 2], fit.smoothed_volatility[rows] ** 2)
    assert fit.smoothed_volatility[79] == fit.filtered_volatility[79]


@pytest.mark.parametrize("alpha", [0, 1e-12, 1e-7])
def test_alpha_near_zero_gives_the_constant_variance(alpha):
    y = samples()[:, 0]
    fit = jv.fit(MODEL, y, dt=DT, fixed=[0.6, 0.5, alpha])
    assert fit.loglikelihood == pytest.approx(normal_terms(y, DT * 0.5 / 0.6).sum(), abs=1e-8)
    np.testing.assert_allclose(fit.smoothed_volatility**2, DT * 0.5 / 0.6)


def test_the_likelihood_leaves_zero_at_the_slope_of_its_expansion_in_alpha_squared():
    y, alpha = samples()[:, 0], 1e-4
    # With u the log variance's deviation, a row adds a u + b u²/2, and u is a normal AR(1).
    ratio, decay = y**2 / (DT * 0.5 / 0.6), math.exp(-0.6 * DT)
    a, b = (ratio - 1) / 2, -ratio / 2
    variance = alpha**2 * DT * decay**2 / (1 - decay**2)
    correlations = decay ** np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
    expected = variance / 2 * (a @ correlations @ a + b.sum() - a.sum())
    near, at = (jv.fit(MODEL, y, dt=DT, fixed=[0.6, 0.5, x]).loglikelihood for x in (alpha, 0))
    assert near - at == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_constant_variance_samples_converge_and_many_end_on_the_bound():
    fits = [jv.fit(MODEL, y[:500], dt=DT) for y in samples(0).T[:20]]
    gains = [f.loglikelihood - normal_terms(f.resid, (f.resid**2).mean()).sum() for f in fits]
    assert min(gains) > -1e-8
    flat = [fit for fit, gain in zip(fits, gains, strict=True) if gain < 1e-8]
    assert len(flat) >= 3
    for fit in flat:
        assert fit.params["alpha"] == 0
        assert fit.unconditional_variance * DT == pytest.approx((fit.resid**2).mean())
    assert "alpha >= 0" in flat[0].active_constraints
    assert "Unidentified: theta" in str(flat[0])


@pytest.mark.slow
def test_doubling_the_grid_moves_no_estimate_by_a_twentieth_of_its_error():
    outlier = np.where(np.arange(2000) == 900, 15.0, samples()[:, 0])
    slow = jv.simulate(MODEL, [0.002, 0.002, 0.04], 2000, seed=0, dt=1).returns
    for y, dt in [(dax(), 1), (outlier, DT), (slow, 1), *((y, DT) for y in samples().T[:4])]:
        fit, fine = jv.fit(MODEL, y, dt=dt), jv.fit(FINE, y, dt=dt)
        assert ((fine.params - fit.params) / fit.std_err).abs().max() < 0.05


@pytest.mark.parametrize(("factor", "dt"), [(0.01, 1), (1, 1 / 252), (1e-6, 86400), (1e6, 1e-5)])
def test_units_of_returns_and_of_time_do_not_matter(factor, dt):
    fit, base = jv.fit(MODEL, factor * dax(), dt=dt), dax_fit()
    units = np.array([1 / dt, (factor / dt) ** 2, dt**-0.5])
    np.testing.assert_allclose(fit.params / units, base.params, rtol=1e-5)
    np.testing.assert_allclose(fit.std_err / units, base.std_err, rtol=1e-4)
    assert fit.loglikelihood + fit.nobs * np.log(factor) == pytest.approx(base.loglikelihood)
    assert fit.half_life == pytest.approx(math.log(2) / fit.params["theta"], rel=1e-4)


def test_standard_errors_follow_the_curvature_of_the_likelihood():
    fit = jv.fit(MODEL, dax(), dt=1, covariance="hessian")
    # A step along a column of the covariance, of a hundredth of an error, costs 0.01²/2.
    for step in 0.01 * (fit.param_cov / fit.std_err).to_numpy().T:
        sides = [jv.fit(MODEL, dax(), dt=1, fixed=fit.params + s * step) for s in (1, -1)]
        fall = fit.loglikelihood - np.mean([side.loglikelihood for side in sides])
        assert fall == pytest.approx(0.01**2 / 2, rel=1e-3)


def test_the_pure_likelihood_has_a_reverse_mode(float64):
    fit = dax_fit()
    loglik = jax.value_and_grad(lambda params: jv.loglik(MODEL, params, dax(), dt=1))
    value, gradient = loglik(fit.params.to_numpy())
    assert float(value) == pytest.approx(fit.loglikelihood, rel=1e-12)
    assert np.abs(gradient * fit.std_err.to_numpy()).max() < 1e-4


@pytest.mark.slow
def test_a_ragged_panel_gives_each_series_its_own_fit():
    panel = samples().copy()
    panel[1200:, 3], panel[:, 4] = np.nan, 0.0
    with pytest.warns(jv.ConvergenceWarning, match="1 of 30"):
        fits = jv.fit_many(MODEL, panel, dt=DT)
    assert fits.converged.tolist() == [i != 4 for i in range(30)]
    alone = jv.fit(MODEL, panel[:1200, 3], dt=DT)
    assert_same_fit(fits[3], alone)
    np.testing.assert_allclose(fits.std_err.loc[3], alone.std_err, rtol=1e-4)


def test_a_drift_is_taken_out_in_the_unit_of_time():
    model, y = jv.GARCHDiffusion(mean="constant"), samples()[:, 0]
    drifting = jv.simulate(model, [3, *PAPER], 2000, seed=0, dt=DT).returns
    np.testing.assert_allclose(drifting, y + 3 * DT, atol=1e-12)
    fit = jv.fit(model, drifting, dt=DT, fixed=[3, *PAPER])
    assert fit.loglikelihood == pytest.approx(jv.fit(MODEL, y, dt=DT, fixed=PAPER).loglikelihood)


def test_unequal_gaps_are_refused_unless_asked_for():
    gaps = pd.Series(1.0, dax().index).mask(dax().index == "2001-03-05", 3.0)
    with pytest.raises(jv.InputError, match=r"dt is 3 at 2001-03-05 .* equal_gaps=False"):
        jv.fit(MODEL, dax(), dt=gaps)
    with pytest.raises(jv.InputError, match="dt is 2 at position 1"):
        jv.monte_carlo(MODEL, PAPER, nobs=20, reps=2, seed=0, dt=np.arange(1, 21))
    assert np.isnan(jv.loglik(MODEL, PAPER, dax(), dt=gaps))
    general = jv.fit(UNEQUAL, dax(), dt=1, fixed=dax_fit().params)
    assert general.loglikelihood == pytest.approx(dax_fit().loglikelihood, rel=1e-12)


def test_a_collapse_onto_zeros_is_reported():
    y = dax().mask(np.random.default_rng(0).random(len(dax())) < 0.8, 0.0)
    with pytest.warns(jv.ConvergenceWarning, match="collapsed"):
        assert not jv.fit(MODEL, y, dt=1).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.GARCHDiffusion(nodes=8), "nodes must be at least 16"),
        (lambda: jv.GARCHDiffusion(substeps=0), "substeps must be at least 1"),
        (lambda: jv.GARCHDiffusion(mean=jv.ARMA(1)), "no lags"),
        (lambda: jv.GARCHDiffusion(dist="t"), "no dist but 'normal'"),
        (lambda: jv.fit(MODEL, dax()), "pass dt="),
        (lambda: jv.fit(MODEL, dax(), dt=1, variance_x=dax() ** 2), "no place"),
        (lambda: MODEL.moments([0.6, 0.5], DT), "theta, omega, alpha"),
        (lambda: MODEL.moments([-1, 0.5, 0.4], DT), "theta.* negative"),
        (lambda: MODEL.moments(PAPER, 0), "dt must be positive"),
        (lambda: jv.simulate(MODEL, [0, 0.5, 0], 2000, seed=0, dt=DT), "variance of inf"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
