"""The quasi-Newton correction, on quadratic losses whose Hessian is known."""

import numpy as np

from jaxvol.solver.curvature import Correction, Metric, secant_update

HESSIAN = np.array([[1.3, 0.1, -0.1], [0.1, 1.2, 0.05], [-0.1, 0.05, 1.4]])
STEPS = np.array([[1.0, 0.3, 0.0], [0.2, 1.0, 0.4], [-0.3, 0.5, 1.0]])


def corrected(hessian, steps):
    """C after these steps, where the information is the identity and so the model is C itself."""
    matrix, unit = np.eye(3), Metric(*[np.eye(3)[..., None]] * 2)
    for step in steps:
        inverse = np.linalg.inv(np.linalg.cholesky(matrix))
        before = Correction(matrix[..., None], inverse[..., None])
        pair = step[:, None], (hessian @ step)[:, None]
        with np.errstate(all="ignore"):
            matrix = secant_update(before, unit, unit, *pair, np.array([False]))[..., 0]
    return matrix


def test_as_many_short_steps_as_parameters_give_the_exact_hessian():
    np.testing.assert_allclose(corrected(HESSIAN, 1e-3 * STEPS), HESSIAN, atol=1e-12)


def test_a_long_step_gets_the_bfgs_update():
    s = STEPS[0]
    y = HESSIAN @ s
    textbook = np.eye(3) - np.outer(s, s) / (s @ s) + np.outer(y, y) / (y @ s)
    np.testing.assert_allclose(corrected(HESSIAN, [s]), textbook, atol=1e-14)


def test_the_model_stays_convex_where_the_loss_is_not():
    saddle = np.diag([-1.0, 0.01, 50.0])
    assert np.linalg.eigvalsh(corrected(saddle, 1e-3 * STEPS)).min() > 0


def test_a_step_that_was_predicted_exactly_changes_nothing():
    np.testing.assert_allclose(corrected(np.eye(3), 1e-3 * STEPS), np.eye(3), atol=1e-14)
