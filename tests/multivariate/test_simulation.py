import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from tests.multivariate import plain
from tests.multivariate.plain import ALPHA, BETA, MARGIN, RHO
from tests.test_package import run

MODEL = jv.DCC(MARGIN)
PARAMS = {
    "omega": [0.1, 0.2, 0.3],
    "alpha[1]": 0.1,
    "beta[1]": 0.8,
    "rho": RHO,
    "a": 0.05,
    "b": 0.9,
}
LOG = {"omega": 0.15, "alpha[1]": ALPHA, "beta[1]": BETA, "rho": RHO[:2, :2]}


@pytest.mark.parametrize("corrected", [False, True])
def test_paths_follow_the_documented_recursions(corrected):
    paths = jv.simulate(jv.DCC(MARGIN, corrected=corrected), PARAMS, 200, seed=0, reps=40, burn=0)
    assert paths.returns.shape == paths.variance.shape == (200, 3, 40)
    errors = []
    for r in range(40):
        y = paths.returns[..., r]
        sigma = plain.margin_sigma(y, [[omega, 0.1, 0.8] for omega in PARAMS["omega"]])
        matrices, _ = plain.correlations(y / sigma, 0.05, 0.9, corrected, RHO)
        np.testing.assert_allclose(paths.variance[..., r], sigma**2)
        np.testing.assert_allclose(paths.correlation[..., r], matrices, atol=1e-12)
        errors.append(np.linalg.solve(np.linalg.cholesky(matrices), (y / sigma)[..., None])[..., 0])
    errors = np.concatenate(errors)
    assert stats.kstest(errors.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(errors.T), np.eye(3), atol=4 / np.sqrt(len(errors)))


def test_a_first_variance_of_9_starts_every_kind_of_margin():
    margins = [kind(mean="zero", presample=9) for kind in (jv.GARCH, jv.APARCH, jv.EGARCH)]
    params = {
        "omega": 0.1,
        "alpha[1]": 0.1,
        "gamma[1]": 0.1,
        "beta[1]": 0.8,
        "delta": 1,
        "rho": RHO,
    }
    np.testing.assert_allclose(jv.simulate(jv.CCC(margins), params, 5, seed=0).variance[0], 9)


def test_a_path_depends_on_the_seed_and_its_number_alone():
    state = np.random.get_state()[1].copy()
    many = jv.simulate(MODEL, PARAMS, 200, seed=1, reps=70).returns
    assert len(np.unique(many[0])) == 3 * 70
    assert np.array_equal(jv.simulate(MODEL, PARAMS, 200, seed=1, reps=35).returns, many[..., :35])
    assert np.array_equal(jv.simulate(MODEL, PARAMS, 200, seed=1).returns, many[..., 0])
    assert not np.isin(jv.simulate(MODEL, PARAMS, 200, seed=2).returns, many).any()
    assert np.array_equal(np.random.get_state()[1], state)


def test_a_seed_gives_the_same_path_in_a_new_process():
    params = {"omega": 0, "alpha[1]": 0.1, "rho": [[1, 0.5], [0.5, 1]], "a": 0.1, "b": 0.8}
    call = f"jv.simulate(jv.DCC(jv.MultiLogARCH()), {params}, 5, seed=1).returns.tolist()"
    settings = {"JAX_DEFAULT_PRNG_IMPL": "rbg", "JAX_NUMPY_RANK_PROMOTION": "raise"}
    assert run(f"import jaxvol as jv; print({call})", **settings) == str(eval(call))


def test_a_fits_params_name_the_series():
    fit = jv.fit(MODEL, plain.dcc_sample(), fixed=PARAMS)
    path = jv.simulate(MODEL, fit.params, 200, seed=0, burn=0)
    assert path.series == ["A", "B.x", "C"]
    labelled = pd.DataFrame(RHO, path.series, path.series)
    for params in (fit.params.to_numpy(), PARAMS, PARAMS | {"rho": labelled.iloc[::-1]}):
        assert np.array_equal(jv.simulate(MODEL, params, 200, seed=0, burn=0).returns, path.returns)
    again = jv.fit(MODEL, path.to_frame(), fixed=fit.params)
    np.testing.assert_allclose(again.conditional_correlation, path.correlation.reshape(-1, 3))
    assert "B.x" in repr(path)


def test_log_garch_paths_with_a_mean_regressors_and_t_errors():
    x, v = np.random.default_rng(0).uniform(size=(2, 3000))
    params = LOG | {"mu": 1, "ar[1]": [0.5, 0], "mean[x0]": 2, "variance[x0]": [0.3, -0.2], "nu": 5}
    model = jv.MultiLogGARCH(mean=jv.ARMA(1), dist="t")
    path = jv.simulate(model, params, 3000, seed=0, mean_x=x, variance_x=v)
    e = path.returns[1:] - 1 - [0.5, 0] * path.returns[:-1] - 2 * x[1:, None]
    levels = np.log(path.variance[1:])
    expected = 0.15 + np.log(e**2) @ ALPHA.T + levels @ BETA.T
    np.testing.assert_allclose(levels[1:], expected[:-1] + v[2:, None] * [0.3, -0.2], atol=1e-8)
    z = e * np.exp(-levels / 2)
    assert stats.kstest(z[:, 0] * np.sqrt(5 / 3), "t", (5,)).pvalue > 1e-3
    assert np.prod(z, axis=1).mean() == pytest.approx(0.5, abs=4 * stats.sem(np.prod(z, axis=1)))


def test_a_log_model_starts_at_its_long_run_level():
    paths = jv.simulate(jv.MultiLogGARCH(), LOG, 10, seed=0, burn=0)
    expected = np.linalg.solve(np.eye(2) - ALPHA - BETA, 0.15 + ALPHA.sum(axis=1) * -1.2703628)
    np.testing.assert_allclose(np.log(paths.variance[0]), expected, atol=1e-6)


def test_log_arch_paths_are_recovered_by_the_filter():
    model = jv.MultiLogARCH([1, 3], [1], [5], mean="constant")
    params = {"mu": 1, "omega": 0.1, "alpha[1]": ALPHA, "alpha[3]": 0.02, "gamma[1]": [0.05, -0.1]}
    params |= {"eqwma[5]": BETA / 2, "rho": RHO[:2, :2]}
    path = jv.simulate(model, params, 300, seed=0)
    fit = jv.fit(model, path.returns, fixed=params)
    np.testing.assert_allclose(fit.conditional_volatility[5:] ** 2, path.variance[5:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"omega": 0.1}}, "at least two series"),
        ({"params": [0.1] * 10}, "at least two series"),
        ({"params": {"rho": RHO}}, "params lacks '0.omega'.* and 6 more"),
        ({"params": PARAMS | {"b": 0.96}}, r"a \+ b <= 1"),
        ({"params": PARAMS | {"a": 0.9, "b": 0.1}}, "singular"),
        ({"params": PARAMS | {"rho[0,2]": 0.99}}, "positive definite"),
        ({"params": PARAMS | {"1.beta[1]": 0.95}}, "In the model of '1'.*persistence"),
        ({"model": jv.MultiLogGARCH(), "params": LOG | {"beta[1]": 1.0}}, "explosive"),
        ({"model": jv.MultiLogGARCH(), "params": LOG, "dt": 1.0}, "dt has no effect"),
        ({"seed": None}, "seed is required"),
        ({"burn": -1}, "burn must be"),
        ({"reps": 10**9}, "would take"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.simulate(**{"model": MODEL, "params": PARAMS, "nobs": 200, "seed": 0} | changes)
