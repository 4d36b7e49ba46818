"""Unconditional moments against closed forms, quadrature and simulation."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import jaxvol as jv
from jaxvol.models.theory import moment_formulas
from tests.support import S

GARCH = jv.GARCH(mean="zero")


def normal_log_moment(power):
    return power / 2 * np.log(2) + gammaln((power + 1) / 2) - gammaln(0.5)


@pytest.mark.parametrize(
    ("alpha", "beta"), [(0.05, 0.9), (0.4, 0.3), (-0.1, -0.6), (1e-4, 0.99989)]
)
def test_equation_35(alpha, beta):
    found = jv.unconditional_moments(
        jv.LogGARCH(), [alpha, alpha, beta], orders=[0.5, 2, 3], lags=0
    )
    responses = np.r_[1, alpha * (alpha + beta) ** np.arange(3_000_000 if beta > 0.99 else 1000)]
    for order, value in found.absolute.items():
        expected = (
            order / 2 * alpha / (1 - alpha - beta) + normal_log_moment(order * responses).sum()
        )
        assert np.log(value) == pytest.approx(expected, abs=1e-7)


def test_bollerslevs_formulas():
    omega, alpha, beta = 0.1, 0.1, 0.8
    found = jv.unconditional_moments(GARCH, [omega, alpha, beta], lags=3)
    first = alpha * (1 - alpha * beta - beta**2) / (1 - 2 * alpha * beta - beta**2)
    np.testing.assert_allclose(found.autocorrelations, first * 0.9 ** np.arange(3))
    kurtosis = 3 + 6 * alpha**2 / (1 - beta**2 - 2 * alpha * beta - 3 * alpha**2)
    assert (found.variance, found.kurtosis) == pytest.approx((1, kurtosis))


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (
            jv.LogGARCH(2, 1, leverage=[2], power=1, dist="skewt"),
            [0, 0.1, 0.05, 0.5, 0.2, 30, -0.4],
        ),
        (jv.LogARCH(lags=[1, 3]), [0.1, 0.2, 0.1]),
        (jv.GJR(mean="zero"), [0.2, 0.03, 0.1, 0.7]),
    ],
    ids=["LogGARCH", "LogARCH", "GJR"],
)
def test_against_simulation(model, params):
    found = jv.unconditional_moments(model, params, lags=3)
    squares = jv.simulate(model, params, 8000, reps=256, seed=0).returns ** 2
    samples = [squares, squares**2, *(squares[lag:] * squares[:-lag] for lag in (1, 2, 3))]
    products = found.variance**2 * (1 + found.autocorrelations * (found.kurtosis - 1))
    for sample, value in zip(samples, [*found.absolute, *products], strict=True):
        assert sample.mean() == pytest.approx(value, abs=4 * stats.sem(sample.mean(axis=0)))


@pytest.mark.parametrize(
    ("model", "params", "reason"),
    [
        (jv.LogGARCH(dist="t"), [0, 0.05, 0.9, 4], "highest power of |z| is 4.0000"),
        (jv.LogGARCH(dist="t"), [0, 1.3, -0.5, 5], "highest power of |z| is 5.2000"),
        (jv.LogGARCH(), [0, -0.3, 0.5], "lowest power of |z| is -1.2000, and must be above -1"),
        (GARCH, [0.1, 0.35, 0.63], "E(αz² + β)^2 is 1.2054"),
    ],
)
def test_a_variance_without_a_fourth_moment(model, params, reason):
    found = jv.unconditional_moments(model, params)
    assert found.variance < found.kurtosis == np.inf
    assert found.autocorrelations.isna().all()
    assert found.conditions["holds"].groupby("order").all().tolist() == [True, False]
    assert reason in " ".join(found.summary().notes)


def test_stability_is_a_matter_of_roots_and_not_of_the_sum():
    found = jv.unconditional_moments(jv.LogARCH(2), [0, -0.2, 0.9])
    assert found.variance == np.inf
    assert found.conditions["value"].iloc[0] == pytest.approx(0.1 + np.sqrt(0.91))


def test_a_fit_with_no_density_uses_the_distribution_of_its_residuals():
    y = jv.simulate(jv.LogARCH(dist="t"), [0, 0.5, 4.5], 4000, seed=0).returns
    fit = jv.fit(jv.LogARCH(), y)
    z, (omega, alpha) = fit.std_resid.dropna().to_numpy(), fit.params
    factors = [np.mean((z**2) ** alpha**lag) for lag in range(1, 60)]
    expected = np.exp(omega / (1 - alpha)) * np.prod(factors)
    assert (fit.unconditional_variance, fit.unconditional_moments().variance) == pytest.approx(
        (expected, expected)
    )
    # Normal errors have a larger E ln z², and would overstate the variance.
    assert jv.unconditional_moments(fit.model, fit.params).variance > 1.2 * expected
    # With a moving average there is no formula, and the simulation draws from the residuals too.
    wider = jv.fit(jv.LogARCH(moving_averages=[2]), y, fixed={"eqwma[2]": 0})
    assert wider.unconditional_variance == pytest.approx(expected, rel=0.01)


def test_regressors_are_at_their_means():
    x = np.arange(len(S)) % 2
    fit = jv.fit(GARCH, S, variance_x=x, fixed=[0.1, 0.1, 0.8, 0.2])
    assert fit.unconditional_moments().variance == pytest.approx(2)


@pytest.mark.parametrize(
    ("model", "params", "options", "message"),
    [
        (GARCH, [0.1, 0.1, 0.8], {"orders": 3}, "only for even orders"),
        (GARCH, [0.1, 0.1, 0.8], {"orders": [0]}, "must be positive"),
        (GARCH, [0.1, 0.1], {}, "hold 3 values"),
        (jv.GARCH(2, mean="zero"), [0.1, 0.1, 0.1, 0.7], {}, "no formula"),
        (jv.LogGARCH(asymmetry=1), [0, 0.1, 0.1, 0.7], {}, "no formula"),
    ],
)
def test_refusals(model, params, options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.unconditional_moments(model, params, **options)


def test_a_persistence_of_one_less_a_rounding_error_has_no_variance():
    moments = jv.unconditional_moments(jv.IGARCH(), [0.0, 0.1, 0.1, 0.9 - 3e-16])
    assert moments.variance == np.inf
    assert "must be below 1" in " ".join(str(moments.summary()).split())


def test_short_impulse_responses_equal_those_of_scipys_filter(monkeypatch):
    model, params = jv.LogGARCH(2, 1, leverage=[2]), [0.1, 0.1, 0.03, 0.8, 0.05]
    looped = jv.unconditional_moments(model, params)
    monkeypatch.setattr(moment_formulas, "_FEW_LAGS", 0)
    filtered = jv.unconditional_moments(model, params)
    assert np.isfinite(looped.kurtosis)
    np.testing.assert_allclose(looped.absolute, filtered.absolute, rtol=1e-12)
    np.testing.assert_allclose(looped.autocorrelations, filtered.autocorrelations, rtol=1e-10)
