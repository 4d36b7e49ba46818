import numpy as np
import pytest
from scipy import stats

import jaxvol as jv

MODEL, PARAMS = jv.GARCH(mean="zero"), [0.1, 0.1, 0.8]


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        (jv.GARCH, [0.1, 0.1, 0.8]),
        (jv.APARCH, [0.1, 0.1, 0.3, 0.8, 1.0]),
        (jv.EGARCH, [0.0, 0.1, -0.1, 0.9]),
    ],
)
def test_starts_at_the_given_variance_and_the_filter_recovers_the_rest(kind, params):
    x, v = np.random.default_rng(0).uniform(size=(2, 200))
    model = kind(mean=jv.ARMA(ma=1, in_mean="log"), dist="t", presample=9)
    params, data = [0.1, 0.3, 0.5, 0.05, *params, 0.2, 6.0], {"mean_x": x, "variance_x": v}
    path = jv.simulate(model, params, 200, seed=0, **data)
    assert np.sqrt(path.variance[0]) == pytest.approx(3, rel=1e-14)
    fit = jv.fit(model, path.returns, fixed=params, **data)
    np.testing.assert_allclose(fit.conditional_volatility**2, path.variance, rtol=1e-11)


def test_moments_of_ar_garch():
    model = jv.GARCH(mean=jv.ARMA(1))
    paths = jv.simulate(model, [0.5, 0.5, 0.1, 0.1, 0.8], 500, reps=2000, seed=0)
    y = paths.returns - 1
    for values, expected in [(y, 0), (y**2, 4 / 3), (y[1:] * y[:-1], 2 / 3), (paths.variance, 1)]:
        means = values.mean(axis=0)
        assert means.mean() == pytest.approx(expected, abs=4 * stats.sem(means))
    z = (y[1:] - 0.5 * y[:-1]) / np.sqrt(paths.variance[1:])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4


def test_a_path_depends_on_the_seed_and_its_number_alone():
    state = np.random.get_state()[1].copy()
    many = jv.simulate(MODEL, PARAMS, 100, reps=300, seed=1).returns
    assert many.shape == (100, 300)
    assert len(np.unique(many[0])) == 300
    assert np.array_equal(jv.simulate(MODEL, PARAMS, 100, reps=130, seed=1).returns, many[:, :130])
    assert np.array_equal(jv.simulate(MODEL, PARAMS, 100, seed=1).returns, many[:, 0])
    for other in (2, 2**32 + 1):
        assert not np.isin(
            jv.simulate(MODEL, PARAMS, 100, reps=300, seed=other).returns, many
        ).any()
    assert np.array_equal(np.random.get_state()[1], state)


def test_burn_in_discards_the_first_steps():
    whole = jv.simulate(MODEL, PARAMS, 100, seed=0, burn=0)
    assert whole.variance[0] == pytest.approx(1)
    np.testing.assert_allclose(
        jv.simulate(MODEL, PARAMS, 70, seed=0, burn=30).returns, whole.returns[30:]
    )
    assert "100" in repr(whole)


def test_an_integrated_model_simulates():
    path = jv.simulate(jv.IGARCH(mean="zero"), [0.01, 0.1, 0.9], 100, seed=0)
    expected = 0.01 + 0.1 * path.returns**2 + 0.9 * path.variance
    np.testing.assert_allclose(path.variance[1:], expected[:-1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"omega": 0.1}}, r"params lacks 'alpha\[1\]', 'beta\[1\]'"),
        ({"params": [0.1, -0.1, 0.8]}, "outside its range"),
        ({"params": [0.1, 0.3, 0.8]}, "max_persistence=None"),
        ({"params": [0.0, 0.1, 0.8]}, "first variance as presample"),
        ({"model": jv.GARCH(mean="zero", max_persistence=None), "params": [1, 9, 9]}, "explosive"),
        ({"model": jv.ARCH(mean=jv.ARMA(1)), "params": [0, 9, 1, 0.1]}, "explosive"),
        ({"params": [*PARAMS, -5], "variance_x": np.arange(100)}, "keep the variance positive"),
        ({"params": [*PARAMS, 1], "variance_x": np.arange(99)}, "99 rows"),
        ({"params": [*PARAMS, 1], "variance_x": np.full(100, np.nan)}, "variance_x is missing"),
        ({"nobs": 0}, "nobs must be at least 1"),
        ({"seed": None}, "seed is required"),
        ({"reps": 0}, "reps must be at least 1"),
        ({"nobs": 10**9, "reps": 10**6}, "would take .* GB"),
        ({"dt": 0.5}, "dt has no effect"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.simulate(**{"model": MODEL, "params": PARAMS, "nobs": 100, "seed": 0} | changes)
