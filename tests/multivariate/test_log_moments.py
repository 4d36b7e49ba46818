"""The values of Proposition 2's moments, against closed forms and plain products."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxvol as jv
from experiments import log_garch_paper
from tests.multivariate.plain import ALPHA, BETA, log_sample

MODEL, OMEGA = jv.MultiLogGARCH(), np.array([0.15, -0.1])


def params(alpha=ALPHA, beta=BETA, rho=0.5, **more):
    return {"omega": OMEGA, "alpha[1]": alpha, "beta[1]": beta, "rho": [[1, rho], [rho, 1]]} | more


def responses(alpha, beta, lags=3000):
    """ψ[i] for each series, of shape (series, lags, 2), from the series' own error at i = 0."""
    psi = [np.eye(2), alpha]
    while len(psi) < lags:
        psi.append((alpha + beta) @ psi[-1])
    return np.swapaxes(psi, 0, 1)


def normal_product(powers, rho):
    """Π E|x|^a |y|^b over the rows (a, b), for standard normals, by the hypergeometric formula."""
    own = powers / 2 * np.log(2) + special.gammaln((powers + 1) / 2) - special.gammaln(0.5)
    return np.exp(own.sum()) * special.hyp2f1(*(-powers.T / 2), 0.5, rho**2).prod()


@pytest.mark.parametrize(
    ("alpha", "beta", "rho"),
    [
        (ALPHA, BETA, 0.5),
        (np.array([[0.04, 0.02], [0.01, 0.05]]), 0.93 * np.eye(2), -0.9),
        (np.array([[0.3, -0.08], [0.2, 0.2]]), np.array([[0.2, 0.1], [0, 0.3]]), 0.7),
    ],
)
def test_normal_errors_follow_the_closed_form(alpha, beta, rho):
    found = jv.unconditional_moments(MODEL, params(alpha, beta, rho), orders=[1, 2, 4], lags=2)
    level = np.linalg.solve(np.eye(2) - alpha - beta, OMEGA)
    for moments, c, psi in zip(found.values(), level, responses(alpha, beta), strict=True):
        first, second, fourth = (
            np.exp(s * c / 2) * normal_product(s * psi, rho) for s in (1, 2, 4)
        )
        # The dependence is a mean over 2¹⁵ Sobol points, good to about 30 parts in as many.
        np.testing.assert_allclose(moments.absolute, [first, second, fourth], rtol=1e-3)
        both = np.exp(2 * c) * normal_product(2 * (psi + np.roll(psi, 2, axis=0)), rho)
        expected = (both - second**2) / (fourth - second**2)
        assert moments.autocorrelations[2] == pytest.approx(expected, abs=1e-3)


def test_without_spillover_each_series_has_its_column_of_table_1():
    given = params(0.05 * np.eye(2), np.diag([0.9, 0.94]), nu=5)
    found = jv.unconditional_moments(jv.MultiLogGARCH(dist="t"), given)
    for moments, column in zip(found.values(), (2, 5), strict=True):
        printed = log_garch_paper.AUTOCORRELATIONS[:, column]
        np.testing.assert_allclose(moments.autocorrelations, printed, rtol=0, atol=5e-4)


@pytest.mark.slow
def test_t_errors_give_the_moments_of_simulated_paths():
    model, given = jv.MultiLogGARCH(dist="t"), params(rho=0.8, nu=[8, 12])
    paths = jv.simulate(model, given, 20_000, reps=64, seed=0).variance.mean(axis=0)
    found = [moments.variance for moments in jv.unconditional_moments(model, given).values()]
    assert (abs(found - paths.mean(axis=1)) < 4 * paths.std(axis=1) / 8).all()


def test_a_fit_takes_the_errors_from_its_residuals_and_regressors_at_their_means():
    y, x = log_sample(), np.arange(2000) % 5
    fit = jv.fit(jv.MultiLogARCH(), y, variance_x=x)
    alpha, z = fit.matrix("alpha[1]").to_numpy(), fit.std_resid.dropna().to_numpy()
    z = np.abs(z) / np.sqrt((z**2).mean(axis=0))
    omega, slope = (fit.params.filter(like=name).to_numpy() for name in ("omega", "variance"))
    level = np.linalg.solve(np.eye(2) - alpha, omega + slope * x[1:].mean())
    found = fit.unconditional_moments(orders=iter([3]), lags=0)
    for name, c, psi in zip("AB", level, responses(alpha, 0, 60), strict=True):
        expected = np.exp(1.5 * c) * (z ** (3 * psi[:, None])).prod(axis=2).mean(axis=1).prod()
        assert found[name].absolute[3] == pytest.approx(expected, rel=1e-6)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_order_of_the_series_does_not_matter():
    tables = {k: pd.DataFrame(v, [*"AB"], [*"AB"]) for k, v in params().items() if k != "omega"}
    one = jv.unconditional_moments(MODEL, tables | {"omega": 0}, lags=0)
    turned = {name: table.iloc[::-1, ::-1] for name, table in tables.items()}
    other = jv.unconditional_moments(MODEL, turned | {"omega": 0}, lags=0)
    assert list(other) == ["B", "A"]
    np.testing.assert_allclose(one["A"].absolute, other["A"].absolute, rtol=1e-10)


def test_a_moment_is_infinite_or_unknown_where_its_conditions_fail():
    def fourth(alpha, model=MODEL, **more):
        given = params(np.array([alpha, [0, 0]]), 0.0, **more)
        return jv.unconditional_moments(model, given, orders=4, lags=0)[0]

    fat = jv.MultiLogGARCH(dist="t")
    assert fourth([1.1, 0]).absolute[4] == fourth([0.1, -0.3]).absolute[4] == np.inf
    assert fourth([0.1, 1.3], fat, nu=5).absolute[4] == np.inf
    # Each power is below 5, but their sum is not, so it depends on the errors' joint tail.
    unknown = fourth([0.7, 0.7], fat, nu=5)
    assert np.isnan(unknown.absolute[4])
    assert "may not exist" in str(unknown)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (jv.DCC(MODEL), params(a=0.05, b=0.9), "independent over time"),
        (jv.CCC(jv.GARCH(mean="zero")), params(0.1, 0.8, omega=1), "no formula"),
        (jv.MultiLogARCH([], [1]), {"omega": 0, "gamma[1]": 0.1, "rho": np.eye(2)}, "linear in"),
        (MODEL, params(rho=1), "positive definite"),
    ],
)
def test_what_the_proposition_does_not_cover_is_refused(model, given, message):
    with pytest.raises(jv.InputError, match=message):
        jv.unconditional_moments(model, given)
