from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch import univariate as peer
from scipy import integrate, stats

from jaxvol.models.distributions import BY_NAME, Distribution

pytestmark = pytest.mark.usefixtures("float64")

CASES = [
    ("normal", peer.Normal(), []),
    ("t", peer.StudentsT(), [5.0]),
    ("skewt", peer.SkewStudent(), [5.0, -0.7]),
    ("skewt", peer.SkewStudent(), [30.0, 0.7]),
    ("skewt", peer.SkewStudent(), [8.0, 0.0]),
    ("ged", peer.GeneralizedError(), [1.2]),
    ("ged", peer.GeneralizedError(), [3.0]),
]


def prepared(name, values):
    distribution = BY_NAME[name]
    params = {p.name: jnp.asarray(x) for p, x in zip(distribution.parameters, values, strict=True)}
    return distribution, params | distribution.constants(params)


@pytest.mark.parametrize(("name", "theirs", "values"), CASES)
def test_samples_follow_the_distribution(name, theirs, values):
    distribution, params = prepared(name, values)
    draws = np.asarray(distribution.sample(params, jax.random.key(0), 200_000))
    assert stats.kstest(draws, lambda z: theirs.cdf(z, values)).pvalue > 1e-4


@pytest.mark.parametrize("power", [0.5, 1.0, 2.0, 3.3])
@pytest.mark.parametrize(("name", "theirs", "values"), CASES)
def test_partial_moments_against_adaptive_quadrature(name, theirs, values, power):
    def integrand(z):
        return abs(z) ** power * np.exp(theirs.loglikelihood(values, np.array([z]), np.ones(1)))

    distribution, params = prepared(name, values)
    ends = [-np.inf, *sorted([0.0, float(distribution.mode(params))]), np.inf]
    pieces = [(low < 0, integrate.quad(integrand, low, high)[0]) for low, high in pairwise(ends)]
    expected = [sum(area for left, area in pieces if left == side) for side in (True, False)]
    np.testing.assert_allclose(distribution.partial_moments(params, power), expected, rtol=1e-6)
    # The general rule is what a user's own distribution gets.
    np.testing.assert_allclose(
        Distribution.partial_moments(distribution, params, power), expected, rtol=1e-6
    )


@pytest.mark.parametrize("skew", [-0.8, 0.0, 0.8])
def test_the_share_of_bad_news_and_its_slope_under_skew(skew):
    def ours(skew):
        distribution, params = prepared("skewt", [6.0, skew])
        return distribution.negative_share(params)

    def theirs(skew):
        return peer.SkewStudent().partial_moment(2, 0.0, [6.0, skew])

    assert ours(skew) == pytest.approx(theirs(skew), rel=1e-8)
    slope = (theirs(skew + 1e-5) - theirs(skew - 1e-5)) / 2e-5
    assert jax.jacfwd(ours)(skew) == pytest.approx(slope, rel=1e-5)
