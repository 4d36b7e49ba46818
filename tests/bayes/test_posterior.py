import sys

import numpy as np
import pytest
from numpyro import distributions as distributions
from scipy import special, stats

import jaxvol as jv
from tests.bayes.support import assert_means
from tests.support import S, backcast, dax, garch_paths, garch_variances

SHORT = garch_paths(60, 1, seed=3, omega=0.5, alpha=0.9, beta=0)[:, 0]
MODEL = jv.ARCH(mean="zero", presample=1, max_persistence=None)
PRIORS = {
    "omega": distributions.Gamma(2.0, 2.0),
    "alpha[1]": lambda p: distributions.Uniform(0, 4 + p["omega"]),
}


@pytest.fixture(scope="module")
def on_the_dax():
    return jv.posterior(jv.GARCH(), dax(), seed=0)


@pytest.mark.parametrize(("sampler", "weight"), [("nuts", 1), ("gibbs", 1), ("nuts", 0.05)])
@pytest.mark.filterwarnings("ignore:.*pile up")
def test_a_small_posterior_agrees_with_numerical_integration(sampler, weight):
    omega, alpha = np.meshgrid(np.arange(0.005, 9, 0.01), np.arange(0.005, 13, 0.01))
    logs = np.log(omega) - 2 * omega + np.where(alpha < 4 + omega, -np.log(4 + omega), -np.inf)
    for last, square in zip(SHORT[:-1] ** 2, SHORT[1:] ** 2, strict=True):
        variance = omega + alpha * last
        logs -= weight * 0.5 * (np.log(variance) + square / variance)
    mass = special.softmax(logs)
    means = [(mass * x).sum() for x in (omega, alpha)]
    spreads = np.sqrt([(mass * x**2).sum() for x in (omega, alpha)] - np.square(means))

    options = {"sampler": sampler, "draws": 3000, "weights": weight}
    result = jv.posterior(MODEL, SHORT, priors=PRIORS, seed=0, **options)
    assert_means(result, means)
    # The relative error of a standard deviation is √((kurtosis − 1) / 4n), here under √(2/n).
    np.testing.assert_allclose(result.std_dev, spreads, rtol=4 * np.sqrt(2 / result.ess.min()))
    stationary = mass[alpha < 2 * np.exp(np.euler_gamma)].sum()
    error = np.sqrt(stationary * (1 - stationary) / result.ess.min())
    assert abs(result.strict_stationarity - stationary) < 4 * error + 1e-3

    marginal, grid = mass.sum(axis=1), alpha[:, 0]
    order = np.argsort(-marginal)
    inside = grid[order[marginal[order].cumsum() <= 0.9]]
    # The ends of a shortest interval converge only like n to the power −1/3.
    reach = 3 * spreads[1] * result.ess.min() ** (-1 / 3)
    np.testing.assert_allclose(result.hpd(0.1).iloc[1], [inside.min(), inside.max()], atol=reach)


@pytest.mark.slow
def test_with_no_data_the_draws_follow_the_priors_so_every_jacobian_is_right():
    model, size = jv.GARCH(p=2, dist="t"), 1e-3
    priors = {"mu": distributions.Normal(1e-3, 2e-3), "nu": distributions.Gamma(20.0, 2.0)}
    result = jv.posterior(model, size * S[:50], weights=1e-14, priors=priors, draws=2000, seed=0)
    # By default omega is half normal, and the rest nearly uniform where they sum to at most 1.
    omega = 10 * np.var(size * S[:50]) * np.sqrt(2 / np.pi)
    assert_means(result, [1e-3, omega, 0.25, 0.25, 0.25, 10], [0, 0, 1e-3, 1e-3, 1e-3, 0])
    assert result.draws.filter(regex="alpha|beta").sum(axis=1).max() <= 1
    assert result.divergences < 5


def test_default_priors_follow_the_datas_scale(on_the_dax):
    small = jv.posterior(jv.GARCH(), 1e-6 * dax(), seed=1)
    factors = np.array([1e-6, 1e-12, 1, 1])
    errors = np.hypot(
        *(p.std_dev / np.sqrt(p.ess) / f for p, f in [(small, factors), (on_the_dax, 1)])
    )
    np.testing.assert_array_less((small.params / factors - on_the_dax.params).abs(), 4 * errors)
    assert on_the_dax.strict_stationarity == 1


def test_volatility_bands_are_quantiles_of_the_filter(on_the_dax):
    y, (mu, omega, alpha, beta) = dax().to_numpy(), on_the_dax.draws.to_numpy().T
    first = omega + (alpha + beta) * backcast(y - y.mean())
    paths = np.sqrt(garch_variances(y[:, None] - mu, omega, alpha, beta, first))
    bands = on_the_dax.volatility_bands(0.2)
    assert bands.index.equals(dax().index)
    expected = np.column_stack([paths.mean(axis=1), *np.quantile(paths, [0.1, 0.9], axis=1)])
    # A decile of 512 draws has an error of 1.7/√512 standard deviations.
    assert (np.abs(bands - expected).max(axis=1) < 4 * 1.7 / 512**0.5 * paths.std(axis=1)).all()


def test_plots_summary_and_arviz(on_the_dax, monkeypatch):
    import arviz

    assert len(on_the_dax.plot().axes) == 8
    assert on_the_dax.plot_volatility(annualize=252).axes[0].get_ylabel() == "Annualised volatility"
    assert "P(strictly stationary)" in str(on_the_dax)
    exported = on_the_dax.to_arviz()
    assert exported.posterior["beta[1]"].shape == (8, 500)
    theirs = float(arviz.ess(exported, method="mean")["beta[1]"])
    assert on_the_dax.ess["beta[1]"] == pytest.approx(theirs, rel=0.1)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"jaxvol\[arviz\]"):
        on_the_dax.to_arviz()


def test_poor_mixing_is_reported():
    with pytest.warns(jv.ConvergenceWarning, match="effective draws"):
        result = jv.posterior(jv.GARCH(), dax(), draws=20, warmup=20, seed=0)
    assert not result.converged
    assert "Do not rely" in " ".join(str(result).split())


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.slow
def test_a_curved_constraint_is_a_wall_that_cuts_the_posterior():
    priors = {"omega": distributions.LogNormal(0, 0.3), "alpha[1]": distributions.Normal(3, 0.5)}
    options = {"weights": 1e-14, "constraints": "strict_stationarity", "draws": 2000}
    result = jv.posterior(MODEL, SHORT, priors=priors, seed=0, **options)
    cut = stats.truncnorm(-6, (2 * np.exp(np.euler_gamma) - 3) / 0.5, 3, 0.5)
    assert_means(result, [np.exp(0.045), cut.mean()])
    assert result.strict_stationarity == 1
