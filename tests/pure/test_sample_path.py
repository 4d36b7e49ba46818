"""``sample_path``: its paths against plain NumPy, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxvol as jv
from tests.support import garch_from_shocks

pytestmark = pytest.mark.usefixtures("float64")
GARCH, THETA = jv.GARCH(), np.array([0.05, 0.1, 0.1, 0.8])
Z = np.random.default_rng(0).standard_normal(530)


def key(seed=0):
    return jax.random.key(seed)


@pytest.mark.parametrize("burn", [None, 0])
def test_shocks_drive_a_plain_loop(burn):
    z = Z if burn is None else Z[:30]
    path = jv.sample_path(GARCH, THETA, 30, shocks=z, burn=burn)
    np.testing.assert_allclose(path, np.array(garch_from_shocks(z, *THETA))[:, -30:], rtol=1e-12)


def test_the_key_of_a_replication_gives_its_path():
    path = jv.sample_path(GARCH, THETA, 30, key=jax.random.fold_in(key(7), 2))
    paths = jv.simulate(GARCH, THETA, 30, seed=7, reps=3)
    np.testing.assert_allclose(path, [paths.returns[:, 2], paths.variance[:, 2]], rtol=1e-12)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (jv.GARCH(mean="zero", dist="t"), [0.1, 0.1, 0.8, 6.0]),
        slow(jv.ARCH(mean="zero", dist="skewt"), [0.1, 0.3, 6.0, -0.3]),
        slow(jv.ARCH(mean="zero", dist="ged"), [0.1, 0.3, 1.4]),
        slow(jv.COGARCH(dist="t"), [0.02, 0.06, 0.05, 7.0]),
        slow(jv.GARCHDiffusion(substeps=2), [0.6, 0.5, 0.4]),
    ],
    ids=repr,
)
def test_two_reverse_derivatives_are_those_of_differences(model, theta):
    data, direction = (
        {"dt": 1.5} if model.uses_dt else {},
        np.array(theta) * [1, 0.8, 0.4, 1][: len(theta)],
    )

    def size(t):
        path = jv.sample_path(model, np.array(theta) + t * direction, 40, key=key(), burn=5, **data)
        return (path.returns**2).mean() + jnp.log(path.variance).mean()

    both = jax.jit(jax.value_and_grad(jax.grad(size)))(0.0)
    low, middle, high = (float(size(t)) for t in (-1e-3, 0.0, 1e-3))
    expected = (high - low) / 2e-3, (high - 2 * middle + low) / 1e-6
    np.testing.assert_allclose(both, expected, rtol=1e-3)


def skewed_t_quantiles(u, eta, skew):
    """Hansen's, from scipy's t."""
    peak = np.exp(special.gammaln((eta + 1) / 2) - special.gammaln(eta / 2))
    a = 4 * skew * peak / np.sqrt(np.pi * (eta - 2)) * (eta - 2) / (eta - 1)
    left = u < (1 - skew) / 2
    share = np.where(left, u / (1 - skew), 0.5 + (u - (1 - skew) / 2) / (1 + skew))
    t = stats.t.ppf(share, eta) * np.sqrt((eta - 2) / eta)
    return (np.where(left, 1 - skew, 1 + skew) * t - a) / np.sqrt(1 + 3 * skew**2 - a**2)


def ged_quantiles(u, nu):
    return stats.gennorm.ppf(u, nu) / stats.gennorm.std(nu)


@pytest.mark.parametrize(
    ("dist", "shape", "quantiles"),
    [slow("skewt", [5.0, -0.4], skewed_t_quantiles), slow("ged", [1.3], ged_quantiles)],
)
def test_a_draw_moves_with_its_shape_as_a_quantile_does(dist, shape, quantiles):
    """The mean of such derivatives is right, as that of a sampler that jumps is not."""

    def draws(shape):
        theta = jnp.concatenate([jnp.array([1.0, 0.0]), shape])
        return jv.sample_path(
            jv.ARCH(mean="zero", dist=dist), theta, 2000, key=key(), burn=0
        ).returns

    shape, u = np.array(shape), special.ndtr(np.asarray(jax.random.normal(key(), (2000,))))
    np.testing.assert_allclose(draws(shape), quantiles(u, *shape), atol=2e-5)
    moves = 1e-5 * np.eye(len(shape))
    slopes = [(quantiles(u, *shape + h) - quantiles(u, *shape - h)) / 2e-5 for h in moves]
    np.testing.assert_allclose(jax.jacfwd(draws)(shape).T, slopes, atol=1e-3)


def test_a_uniform_draw_of_zero_leaves_the_gradient_of_a_t_finite(monkeypatch):
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape: jnp.zeros(shape))
    t = jv.GARCH(dist="t").distribution
    assert jax.grad(lambda nu: t.sample({"nu": nu}, key(), 1)[0])(5.0) == 0


@pytest.mark.parametrize("name", ["nu", "dt"])
def test_a_derivative_that_would_be_wrong_is_refused(name):
    def total(x):
        given = {"beta": 0.02, "eta": 0.06, "phi": 0.05, "nu": 1.5, "dt": 1.0, name: x}
        dt = given.pop("dt")
        return jv.sample_path(jv.COGARCH(dist="ged"), given, 5, key=key(), dt=dt).returns.sum()

    with pytest.raises(jv.InputError, match=f"not smooth in {name}"):
        jax.grad(total)(1.5)


def test_the_diffusion_takes_the_shocks_of_its_returns_and_of_its_variance():
    (theta, omega, alpha), z, level, levels = (0.6, 0.5, 0.4), Z[:20].reshape(10, 2), 0.5 / 0.6, []
    for w in z[:, 1]:
        level *= np.exp(-(theta + alpha**2 / 2) * 0.25 + alpha * 0.5 * w)
        levels.append(level := level + omega / theta * -np.expm1(-theta * 0.25))
    path = jv.sample_path(jv.GARCHDiffusion(), [0.6, 0.5, 0.4], 10, shocks=z, burn=0, dt=0.25)
    np.testing.assert_allclose(path.returns, np.sqrt(0.25 * np.array(levels)) * z[:, 0], rtol=1e-12)


def test_a_path_that_fails_spoils_no_gradient_from_which_it_is_masked():
    z = np.stack([Z[:10], np.full(10, np.nan)])

    def mean_square(omega):
        def one(z):
            return jv.sample_path(jv.ARCH(), [0, omega, 0.0], 10, shocks=z, burn=0).variance[-1]

        return jnp.nansum(jax.vmap(one)(z))

    assert jax.grad(mean_square)(2.0) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either key"),
        ({"key": 0}, "one key"),
        ({"key": np.zeros(2, np.uint32), "shocks": Z}, "not both"),
        ({"shocks": Z[:30]}, r"shape \(530,\), since burn=500"),
        ({"shocks": Z[:, None]}, r"got \(530, 1\)"),
        ({"shocks": ["a"] * 530}, "array of numbers"),
    ],
)
def test_mistaken_calls(options, words):
    with pytest.raises(jv.InputError, match=words):
        jv.sample_path(GARCH, THETA, 30, **options)


class Jumps(jv.ARCH):
    """Errors that are tripled at random, and stretched by omega."""

    def noise(self, params, key, nobs):
        tripled = jax.random.bernoulli(key, params["alpha[1]"], (nobs,))
        return params["omega"] * jnp.where(tripled, 3.0, 1.0)


def test_own_noise_has_a_derivative_only_where_it_is_smooth():
    def first(omega, alpha):
        return jv.sample_path(Jumps(presample=1.0), [0, omega, alpha], 1, key=key()).returns[0]

    assert jax.grad(first)(2.0, 1.0) == 3
    with pytest.raises(jv.InputError, match=r"jumps as alpha\[1\] changes"):
        jax.grad(first, 1)(2.0, 0.5)


class Gamma(jv.Distribution):
    parameters = (jv.Parameter("k", 0.5, 99.0),)

    def logpdf(self, params, z):
        root = jnp.sqrt(params["k"])
        return jax.scipy.stats.gamma.logpdf(z, params["k"], -root, 1 / root)


@pytest.mark.slow
def test_a_steep_edge_that_moves_gives_nan_and_precisions_can_alternate():
    def draw(k):
        return jv.sample_path(
            jv.ARCH(dist=Gamma(), presample=1.0), [0, 1, 0, k], 1, key=key()
        ).returns[0]

    with jax.enable_x64(False):
        assert np.isfinite(draw(1.0))
    slope, u = jax.jit(jax.grad(draw)), special.ndtr(float(jax.random.normal(key(), (1,))[0]))
    low, high = ((stats.gamma.ppf(u, k) - k) / k**0.5 for k in (5 - 1e-5, 5 + 1e-5))
    assert slope(5.0) == pytest.approx((high - low) / 2e-5, rel=1e-4)
    assert np.isnan(slope(1.0))


def test_the_gradient_of_one_step_of_many_paths():
    """Summing such a derivative, which is mostly padding, aborts jaxlib 0.10."""

    def last(omega):
        def one(key):
            return jv.sample_path(jv.ARCH(), [0, omega, 0], 50, key=key, burn=0).variance[-1]

        return jax.vmap(one)(jax.random.split(key(), 5000)).mean()

    with jax.enable_x64(False):
        assert jax.grad(last)(2.0) == pytest.approx(1, rel=1e-4)
