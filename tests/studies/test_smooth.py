"""``smooth_function`` against closed forms and ``arch``."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import bootstrap as theirs
from scipy.signal import lfilter

import jaxvol as jv
from tests.support import S

MOMENTS = [(2,), (4,), (2, 2)]
PEERS = {
    "moving": theirs.MovingBlockBootstrap,
    "circular": theirs.CircularBlockBootstrap,
    "stationary": theirs.StationaryBootstrap,
}
FACTOR = 1.0


def autoregression(phi, nobs, seed):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).standard_normal(nobs + 200))[200:]


def first(m):
    return m[0]


def ratio(m):
    return m[2] / m[1] + m[0]


def test_moments_are_named_by_their_powers_at_each_lag():
    found = jv.smooth_function(pd.Series(S), [(2,), (1, 0, 3), (0, 1), (2, 0)], lambda m: m)
    expected = [(S**2).mean(), (S[2:] * S[:-2] ** 3).mean(), S[:-1].mean(), (S**2).mean()]
    np.testing.assert_allclose(found.value, expected, rtol=1e-12)
    np.testing.assert_allclose(found.variance, found.direct_variance, rtol=1e-9)
    assert found.nobs == len(S) - 2
    assert found.estimates.shape == (999, 4)


@pytest.mark.parametrize("scheme", PEERS)
def test_the_long_run_variance_of_an_autoregression(scheme):
    phi, nobs, length = 0.5, 20_000, 100
    found = [
        nobs * jv.smooth_function(x, [(1,)], first, block_length=length, scheme=scheme).variance
        for x in (autoregression(phi, nobs, seed) for seed in range(40))
    ]
    # Every scheme has the bias −Σ|k|γ(k)/length.
    expected = 1 / (1 - phi) ** 2 - 2 * phi / (1 - phi) ** 2 / (1 - phi**2) / length
    assert np.mean(found) == pytest.approx(expected, abs=4 * np.std(found) / np.sqrt(40))
    assert np.std(found) < 0.15 * expected


@pytest.mark.parametrize("length", [1, 7, 70])
@pytest.mark.parametrize("scheme", PEERS)
def test_both_variances_match_arch(scheme, length):
    x, draws = autoregression(0.8, 301, 0), 5000
    rows = np.column_stack([x[1:] ** 2, x[1:] ** 4, x[1:] ** 2 * x[:-1] ** 2])
    means = PEERS[scheme](length, rows, seed=0).apply(lambda r: r.mean(axis=0), draws)
    found = jv.smooth_function(x, MOMENTS, ratio, block_length=length, scheme=scheme, draws=draws)
    m = found.moments
    gradient = np.array([1, -m[2] / m[1] ** 2, 1 / m[1]])
    for ours, values in [
        (found.variance, means @ gradient),
        (found.direct_variance, ratio(means.T)),
    ]:
        squares = (values - values.mean()) ** 2
        assert ours == pytest.approx(squares.mean(), abs=4 * squares.std() * np.sqrt(2 / draws))


def test_draws_centre_on_the_estimate_although_moving_blocks_miss_the_ends():
    x = np.r_[50.0, S[:99]]
    found = jv.smooth_function(x, [(1,)], first, block_length=30, draws=20_000)
    assert found.estimates.mean() == pytest.approx(x.mean(), abs=4 * found.std_err / 20_000**0.5)


@pytest.mark.parametrize(("phi", "nobs"), [(0, 300), (0.5, 2000), (-0.6, 500), (0.95, 2000)])
def test_the_automatic_length_is_archs(phi, nobs):
    x = autoregression(phi, nobs, 1)
    for power in (1, 2):
        stationary, circular = theirs.optimal_block_length(x**power).iloc[0]
        found = [jv.smooth_function(x, [(power,)], first, scheme=s).block_length for s in PEERS]
        assert found == pytest.approx([max(round(circular), 1)] * 2 + [max(stationary, 1)])


@pytest.mark.parametrize("scheme", PEERS)
def test_a_draw_depends_on_the_seed_and_its_number(scheme):
    few, many, other = (
        jv.smooth_function(S, MOMENTS, ratio, scheme=scheme, draws=draws, seed=seed).estimates
        for draws, seed in [(333, 1), (999, 1), (999, 2)]
    )
    np.testing.assert_allclose(few, many[:333], rtol=1e-13)
    assert len({*many, *other}) == 2 * 999


def test_the_variances_autocovariance():
    found, x = jv.variance_autocovariance(S, [0, 3], dt=0.25), S**2 / 0.25
    expected = np.array([(x**2).mean() / 3, (x[3:] * x[:-3]).mean()]) - x.mean() ** 2
    np.testing.assert_allclose(found.value, expected, rtol=1e-12)
    assert found.conf_int().index.tolist() == ["gamma(0)", "gamma(3)"]
    assert jv.variance_autocovariance(S, 3, dt=0.25).value == pytest.approx(expected[1])
    assert "gamma(3)" in str(found)


def test_a_function_that_reads_a_changed_variable_is_read_again(monkeypatch):
    box, array = {"factor": 1.0}, np.ones(1)
    functions = [lambda m: FACTOR * m[0], lambda m: box["factor"] * m[0], lambda m: array @ m]
    before = [jv.smooth_function(S, [(2,)], function).value for function in functions]
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    box["factor"] = array[0] = 2.0
    after = [jv.smooth_function(S, [(2,)], function).value for function in functions]
    np.testing.assert_allclose(after, 2 * np.array(before))


def test_draws_outside_the_functions_domain_are_counted():
    x = S - S.mean() + 0.01
    with pytest.warns(jv.DataWarning, match="not finite in"):
        found = jv.smooth_function(x, [(1,)], lambda m: jnp.log(m[0]))
    assert 0 < found.estimates.isna().sum() < 999
    assert found.direct_std_err == pytest.approx(found.estimates.dropna().std())
    assert "Draws not finite" in str(found)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"moments": [2, 4]}, r"moments\[0\] is 2"),
        ({"moments": []}, "Give a list"),
        ({"moments": [(0, 0)]}, "no power above zero"),
        ({"moments": [(1.5,)]}, "whole number"),
        ({"function": lambda m: np.log(m[0])}, "jax.numpy"),
        ({"function": lambda a, b: a}, "one vector of 3"),
        ({"function": lambda m: m[3]}, "one vector of 3"),
        ({"function": lambda m: jnp.log(-m[0])}, "not finite at the sample moments"),
        ({"function": "mean"}, "must be a function"),
        ({"block_length": 0}, "at least 1"),
        ({"block_length": 1999}, "below the 1999 rows"),
        ({"block_length": 2.5}, "whole number for moving"),
        ({"scheme": "circle"}, "Did you mean 'circular'"),
        ({"draws": 1}, "at least 2"),
        ({"x": S[:10]}, "at least 11"),
        ({"x": np.ones(50)}, "does not vary"),
        ({"x": np.where(np.arange(2000) == 20, np.nan, S)}, "position 20"),
        ({"x": 1e60 * S}, "Change the units"),
        ({"x": 1e-60 * S}, "Change the units"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.smooth_function(**{"x": S, "moments": MOMENTS, "function": ratio} | changes)
