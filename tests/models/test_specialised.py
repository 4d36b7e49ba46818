"""Component, realized, MIDAS, switching and score-driven models, against loops in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from experiments import model_coverage
from tests.support import S, dax, garch_variances, normal_terms

Y = S[:400]
X = 0.3 + np.convolve(S[:402] ** 2, [0.3, 0.2, 0.2], "valid")


def test_component_garch():
    omega, alpha, beta, rho, phi = params = [0.02, 0.1, 0.6, 0.98, 0.04]
    fit = jv.fit(jv.ComponentGARCH(mean="zero", presample=2.0), Y, fixed=params)
    q, h = [1.0], [2.0]
    for e in Y:
        q.append(omega + rho * q[-1] + phi * (e**2 - h[-1]))
        h.append(q[-1] + alpha * (e**2 - q[-2]) + beta * (h[-1] - q[-2]))
    assert fit.loglikelihood == pytest.approx(normal_terms(Y, np.array(h[:-1])).sum(), rel=1e-12)
    assert_allclose(fit.components["long_run"], q[:-1], rtol=1e-12)
    steps = np.arange(6)
    expected = 1 + rho**steps * (q[-1] - 1) + (alpha + beta) ** steps * (h[-1] - q[-1])
    assert_allclose(fit.forecast(6).variance, expected, rtol=1e-12)


def test_realized_garch():
    omega, alpha, beta, xi, delta, tau1, tau2, sigma = params = [
        0,
        0.3,
        0.6,
        -0.1,
        1,
        -0.1,
        0.1,
        0.4,
    ]
    fit = jv.fit(jv.RealizedGARCH(mean="zero", presample=1.0), Y, realized=X, fixed=params)
    level = np.zeros(len(Y))
    for t in range(1, len(Y)):
        level[t] = omega + alpha * np.log(X[t - 1]) + beta * level[t - 1]
    z, own = Y * np.exp(-level / 2), normal_terms(Y, np.exp(level)).sum()
    u = np.log(X) - xi - delta * level - tau1 * z - tau2 * (z**2 - 1)
    assert fit.returns_loglikelihood == pytest.approx(own, rel=1e-12)
    assert fit.loglikelihood == pytest.approx(own + stats.norm.logpdf(u, scale=sigma).sum())


def test_garch_midas_by_calendar_months():
    y, (alpha, gamma, beta, m, theta, w2) = dax(), (params := [0.02, 0.1, 0.85, 0.2, 0.6, 3.0])
    fit = jv.fit(jv.GARCHMIDAS(4, mean="zero"), y, fixed=params)
    months = y.index.to_period("M")
    driver, weights = np.log((y**2).groupby(months).mean()), (1 - np.arange(1, 5) / 5) ** (w2 - 1)
    lagged = sum(w * driver.shift(k) for k, w in enumerate(weights / weights.sum(), 1))
    tau = pd.Series(np.exp(m + theta * lagged[months]).to_numpy(), y.index).dropna()
    e, g = y[tau.index].to_numpy(), [1.0]
    for shock, level in zip(e[:-1], tau, strict=False):
        news = (alpha + gamma * (shock < 0)) * shock**2 / level
        g.append(1 - alpha - gamma / 2 - beta + news + beta * g[-1])
    assert fit.nobs == len(e)
    assert fit.loglikelihood == pytest.approx(normal_terms(e, tau.to_numpy() * g).sum(), rel=1e-12)
    assert_allclose(fit.components.dropna()[["long_run", "short_run"]], np.c_[tau, g], rtol=1e-11)
    figure = fit.plot()
    assert any("ong" in line.get_label() for axes in figure.axes for line in axes.lines)
    pyplot.close(figure)


def test_markov_switching_by_hamiltons_filter_and_kims_smoother():
    regimes, leave = [(0.05, 0.05, 0.8), (0.6, 0.2, 0.6)], [0.03, 0.1]
    model = jv.MarkovSwitching(jv.GARCH(mean="zero", presample=1.0))
    fit = jv.fit(model, Y, fixed=[*regimes[0], *regimes[1], *leave])
    densities = np.exp([normal_terms(Y, garch_variances(Y, *own, 1.0)) for own in regimes]).T
    moves = np.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])
    predicted, filtered, total = np.array(leave[::-1]) / sum(leave), [], 0.0
    for density in densities:
        total += np.log(predicted @ density)
        filtered.append(predicted * density / (predicted @ density))
        predicted = filtered[-1] @ moves
    smoothed = [filtered[-1]]
    for own in filtered[-2::-1]:
        smoothed.append(own * (moves @ (smoothed[-1] / (own @ moves))))
    assert fit.loglikelihood == pytest.approx(total, rel=1e-12)
    assert_allclose(fit.filtered_regime_probabilities, filtered, rtol=1e-9)
    assert_allclose(fit.regime_probabilities, smoothed[::-1], rtol=1e-9)


def test_the_calmer_regime_comes_first_wherever_the_search_starts():
    model, swapped = jv.MarkovSwitching(jv.ARCH(mean="zero")), [2.5, 0.2, 0.3, 0.2, 0.04, 0.02]
    y = jv.simulate(model, swapped, 2000, seed=1).returns
    usual, other = jv.fit(model, y), jv.fit(model, y, start=swapped, search="none")
    assert usual.params["regime1.omega"] < usual.params["regime2.omega"]
    assert_allclose(other.params, usual.params, rtol=1e-4)
    assert_allclose(other.std_err, usual.std_err, rtol=1e-3)


def test_a_regime_that_is_never_visited_is_reported():
    model, never = jv.MarkovSwitching(jv.ARCH(mean="zero")), {"p[1,2]": 1e-6, "p[2,1]": 0.9}
    with pytest.warns(jv.InferenceWarning, match="Regime 2 is all but never visited"):
        jv.fit(model, Y, fixed=never | {"regime2.omega": 3, "regime2.alpha[1]": 0.1})


def test_beta_skew_t_egarch_with_two_components():
    params = [-0.2, 0.99, 0.8, 0.02, 0.05, 0.03, 6.0, 0.8]
    (omega, phi, phi_2, kappa_1, kappa_2, kappa_star, nu, xi), a, b, total = params, 0.0, 0.0, 0.0
    fit = jv.fit(jv.BetaTEGARCH(True, True, 2), Y, fixed=params)
    mean = (xi - 1 / xi) * 2 * stats.t(nu).expect(lambda x: x, lb=0)
    for y in Y:
        error = y * np.exp(-(omega + a + b))
        w = error + mean
        side = xi ** np.sign(w)
        total += np.log(2 / (xi + 1 / xi)) + stats.t.logpdf(w / side, nu) - (omega + a + b)
        u = (nu + 1) * w * error / (nu * side**2 + w**2) - 1
        a, b = phi * a + kappa_1 * u, phi_2 * b + kappa_2 * u + kappa_star * np.sign(-y) * (u + 1)
    assert fit.loglikelihood == pytest.approx(total, rel=1e-9)
    assert fit.forecast(5000).variance.iloc[-1] == pytest.approx(fit.unconditional_variance, 1e-7)


@pytest.mark.parametrize(("skew", "shape"), [(-0.5, 1.6), (0.8, 2.5)])
def test_johnsons_su_is_scipys(skew, shape):
    raw = stats.johnsonsu(-skew, shape)
    peer = stats.johnsonsu(-skew, shape, loc=-raw.mean() / raw.std(), scale=1 / raw.std())
    model, params = jv.ARCH(mean="zero", dist="jsu"), [1, 0, skew, shape]
    fit = jv.fit(model, Y, fixed=params)
    assert fit.loglikelihood == pytest.approx(peer.logpdf(Y).sum(), rel=1e-12)
    assert fit.forecast().value_at_risk(0.01)[1] == pytest.approx(-peer.ppf(0.01), rel=1e-8)
    assert jv.error_moments("jsu", params[2:]).kurtosis == pytest.approx(peer.stats("k") + 3, 1e-8)
    assert stats.kstest(jv.simulate(model, params, 20_000, seed=0).returns, peer.cdf).pvalue > 0.001


def test_egarch_has_no_expected_variance_under_lognormal_tails():
    fit = jv.fit(jv.EGARCH(mean="zero", dist="jsu"), Y, fixed=[0, 0.1, -0.05, 0.9, 0, 2])
    assert fit.unconditional_variance == fit.forecast(2).variance[2] == np.inf


def test_a_target_fixes_the_long_run_variance_and_has_an_error_of_its_own():
    fit = jv.fit(jv.GARCH(mean="zero", targeting=True), S)
    assert fit.unconditional_variance == pytest.approx(np.mean(S**2), rel=1e-10)
    assert fit.loglikelihood < jv.fit(jv.GARCH(mean="zero"), S).loglikelihood
    # With the others known, omega is the mean square times a constant.
    alpha, beta = 0.1, 0.8
    held = jv.fit(fit.model, S, fixed={"alpha[1]": alpha, "beta[1]": beta})
    surprises = S**2 - held.conditional_volatility**2
    error = (1 - beta) * np.sqrt(np.sum(surprises**2)) / len(S)
    assert held.std_err["omega"] == pytest.approx(error, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["FIGARCH", "targeting", "realized", "MIDAS", "Beta-t", "JSU"])
def test_the_intervals_cover(design):
    study, reps = model_coverage.study(design, 80), 80
    covered = (study.estimates - study.truth).abs() < 1.96 * study.std_err
    assert study.converged.mean() > 0.95
    assert (covered.mean() > 0.95 - 4 * (0.95 * 0.05 / reps) ** 0.5).all()


ZERO_AT_7 = np.where(np.arange(400) == 7, 0.0, X)
BAD = {
    "realized.* 7": lambda: jv.fit(jv.RealizedGARCH(), Y, realized=ZERO_AT_7),
    "needs the realized": lambda: jv.fit(jv.RealizedGARCH(), Y),
    "realized has no effect": lambda: jv.fit(jv.GARCH(), Y, realized=X),
    "spans 10 periods": lambda: jv.fit(jv.GARCHMIDAS(12, 40), Y),
    "has no dates": lambda: jv.fit(jv.GARCHMIDAS(), Y),
    "changes within a period": lambda: jv.fit(jv.GARCHMIDAS(3, 20), Y, midas_x=X),
    "regimes must": lambda: jv.MarkovSwitching(regimes=1),
    "Each regime needs": lambda: jv.MarkovSwitching(jv.LogGARCH()),
    "components is limited": lambda: jv.BetaTEGARCH(components=3),
    "dist": lambda: jv.BetaTEGARCH(dist="normal"),
    "omega follows": lambda: jv.fit(jv.GARCH(targeting=True), Y, fixed={"omega": 0.1}),
    "long-run variance": lambda: jv.IGARCH(targeting=True),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(jv.InputError, match=message):
        BAD[message]()
