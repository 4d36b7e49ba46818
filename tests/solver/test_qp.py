import jax
import numpy as np
import pytest

from jaxvol.runtime import lanes
from jaxvol.solver import qp

pytestmark = pytest.mark.usefixtures("float64")


def test_cholesky_against_numpy():
    roots = np.random.default_rng(0).standard_normal((50, 5, 8))
    matrices = roots @ roots.mT
    factor, inverse = lanes.series_first(lanes.cholesky(lanes.series_last(matrices)))
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrices), atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(factor), atol=1e-11)


@pytest.mark.parametrize("degenerate", [False, True])
def test_random_programmes_satisfy_the_optimality_conditions(degenerate):
    """For a convex programme these conditions are a proof."""
    rng, count, n, m = np.random.default_rng(1), 2000, 4, 4
    root, gradient = (
        rng.standard_normal((count, n, n)) / 4 + np.eye(n),
        rng.normal(0, 3, (count, n)),
    )
    rows = rng.standard_normal((count, m, n))
    lower, upper = -rng.exponential(size=(count, n + m)), rng.exponential(size=(count, n + m))
    lower[:, -1] = upper[:, -1] = 0.0
    upper[:, 0] = np.inf
    if degenerate:
        rows[:, 1], rows[:, 2] = rows[:, 0], np.eye(n)[0] + np.eye(n)[1]
        lower[:, [0, 1, n, n + 1, n + 2]] = 0.0
    step = jax.jit(qp.solve)(*lanes.series_last((root, gradient, rows, lower, upper)))
    values, multipliers, *_ = map(np.asarray, lanes.series_first(step))

    normals, d = np.concatenate([np.tile(np.eye(n), (count, 1, 1)), rows], 1), values[:, :n, None]
    reached = (normals @ d)[..., 0]
    assert (np.maximum(lower - reached, reached - upper) < 1e-7).all()
    assert (np.abs(reached - lower)[multipliers > 1e-7] < 1e-7).all()
    assert (np.abs(reached - upper)[multipliers < -1e-7] < 1e-7).all()
    residual = gradient[..., None] - normals.mT @ multipliers[..., None]
    assert np.abs(d + root.mT @ root @ residual).max() < 1e-6
    assert (multipliers != 0).sum(axis=1).mean() > 2
