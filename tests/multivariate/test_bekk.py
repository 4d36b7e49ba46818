"""BEKK against its recursion in plain NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from experiments import model_coverage
from tests.multivariate.plain import dated, normal_terms

C = np.array([[0.3, 0], [0.1, 0.25]])
FORMS = {
    "full": (np.array([[0.35, 0.1], [-0.05, 0.3]]), np.array([[0.88, -0.04], [0.02, 0.9]])),
    "diagonal": (np.diag([0.35, 0.25]), np.diag([0.88, 0.93])),
    "scalar": (0.3 * np.eye(2), 0.9 * np.eye(2)),
}


def params_of(kind):
    own = {"a": 0.09, "g": 0.81} if kind == "scalar" else dict(zip("AG", FORMS[kind], strict=True))
    return {"C": C, **own}


def covariances(e, c, a, g, first):
    """H at each row and at the next."""
    found = [first]
    for shock in e:
        found.append(c @ c.T + a.T @ np.outer(shock, shock) @ a + g.T @ found[-1] @ g)
    return np.array(found)


@cache
def sample():
    return dated(jv.simulate(jv.BEKK(), params_of("full"), 1010, seed=0).returns + 0.1, "xy")


@pytest.mark.parametrize("kind", FORMS)
def test_the_filter_the_forecasts_and_the_long_run(kind):
    (a, g), y = FORMS[kind], sample()
    fit = jv.fit(jv.BEKK(kind, mean="constant"), y[:1000], fixed=params_of(kind) | {"mu": 0.1})
    e = y.to_numpy() - 0.1
    path = covariances(e, C, a, g, e[:1000].T @ e[:1000] / 1000)
    assert fit.loglikelihood == pytest.approx(normal_terms(e[:1000], path[:1000]).sum(), rel=1e-12)
    later = fit.update(y[1000:])
    assert_allclose(later.conditional_covariance, path[:-1].reshape(-1, 2), rtol=1e-11)
    ahead = later.forecast(500, method="exact", reps=100).covariance
    assert_allclose(ahead.loc[2], C @ C.T + a.T @ path[-1] @ a + g.T @ path[-1] @ g, rtol=1e-11)
    assert_allclose(ahead.loc[500], fit.unconditional_covariance, rtol=1e-9)
    radius = np.abs(np.linalg.eigvals(np.kron(a, a) + np.kron(g, g))).max()
    assert fit.persistence == pytest.approx(radius)
    assert_allclose([fit.matrix(name) for name in "CAG"], [C, a, g], rtol=1e-12)


def test_a_simulation_follows_the_recursion():
    shocks = np.random.default_rng(0).standard_normal((50, 2))
    paths = jv.simulate(jv.BEKK(), params_of("full"), 50, shocks=shocks, burn=0)
    sigma = np.sqrt(paths.variance)
    found = paths.correlation * sigma[:, None] * sigma[..., None]
    assert_allclose(found, covariances(paths.returns, C, *FORMS["full"], found[0])[:-1], rtol=1e-11)
    assert_allclose(paths.returns, (np.linalg.cholesky(found) @ shocks[..., None])[..., 0], 1e-9)


def test_the_three_kinds_of_standard_error():
    model, y = jv.BEKK("scalar"), sample().to_numpy()
    fits = {kind: jv.fit(model, y, covariance=kind) for kind in ("robust", "hessian", "opg")}
    theta, steps = fits["opg"].params.to_numpy(), 1e-5 * np.eye(5)

    def terms(x):
        c, roots = np.array([[x[0], 0], [x[1], x[2]]]), (np.sqrt(v) * np.eye(2) for v in x[3:])
        return normal_terms(y, covariances(y, c, *roots, y.T @ y / len(y))[:-1])

    def scores(x):
        return np.array([terms(x + step) - terms(x - step) for step in steps]) / 2e-5

    information = scores(theta) @ scores(theta).T
    slopes = [(scores(theta - step) - scores(theta + step)).sum(axis=1) / 2e-5 for step in steps]
    inverse = np.linalg.inv(slopes)
    expected = inverse @ information @ inverse, inverse, np.linalg.inv(information)
    for fit, matrix in zip(fits.values(), expected, strict=True):
        assert_allclose(fit.std_err, np.sqrt(np.diag(matrix)), rtol=1e-3)


def test_each_series_may_have_units_of_its_own():
    one, other = (jv.fit(jv.BEKK(), sample() * units) for units in ([1, 1], [1e-3, 50]))
    assert one.converged
    assert other.converged
    assert_allclose(other.conditional_correlation, one.conditional_correlation, atol=1e-5)


def test_the_options_take_full_names_and_the_limit_holds():
    growing = sample() * np.exp(np.arange(1010) / 200)[:, None]
    fit = jv.fit(jv.BEKK(), growing, fixed={"A[x,y]": 0}, bounds={"G[y,x]": (None, -0.05)})
    assert fit.converged
    assert set(fit.active_constraints) >= {"G[y,x] <= -0.05", "persistence <= 1"}
    assert fit.persistence == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["diagonal", "full"])
def test_the_intervals_cover(design):
    study = model_coverage.study(design, 60)
    covered = (study.estimates - study.truth).abs() < 1.96 * study.std_err
    assert (covered.mean() > 0.95 - 4 * (0.95 * 0.05 / 60) ** 0.5).all()


BAD = {
    "kind": lambda: jv.BEKK("triangular"),
    "takes no regressors": lambda: jv.fit(jv.BEKK(), sample(), mean_x=sample()["x"] ** 2),
    "dt has no effect": lambda: jv.fit(jv.BEKK(), sample(), dt=1),
    "no margin": lambda: jv.fit(jv.DCC(jv.BEKK()), sample()),
    "duplicates": lambda: jv.fit(jv.BEKK(), sample().assign(z=sample()["x"])),
    r"not zero at \[0, 1\]": lambda: jv.fit(jv.BEKK(), sample(), fixed={"C": C.T}),
    "the matrix 'C'": lambda: jv.simulate(jv.BEKK("scalar"), {"a": 0.1, "g": 0.8}, 9, seed=0),
    "more than 256": lambda: jv.fit(
        jv.BEKK(), pd.DataFrame(np.random.default_rng(0).standard_normal((99, 11)))
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(jv.InputError, match=message):
        BAD[message]()
