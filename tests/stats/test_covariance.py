import numpy as np
import pytest

from jaxvol.stats.covariance import covariance

ROOTS = np.random.default_rng(0).standard_normal((2, 4, 9)) * [[1e-8], [1], [1e8], [1]]
HESSIAN, INFORMATION = ROOTS @ ROOTS.mT


def one(kind, normals=(), held=(), hessian=HESSIAN):
    normals, held = np.reshape(normals, (1, -1, 4)), np.isin(np.arange(4), held)
    return covariance(kind, hessian[None], INFORMATION[None], normals, held[None])[0]


@pytest.mark.parametrize("kind", ["hessian", "opg", "robust"])
def test_a_binding_constraint_equals_substituting_it(kind):
    # With the second and the last parameter summing to a constant, three remain.
    basis = np.r_[np.eye(3), [[0, -1, 0]]]
    hessian, information = basis.T @ HESSIAN @ basis, basis.T @ INFORMATION @ basis
    bread = np.linalg.inv(information if kind == "opg" else hessian)
    reduced = bread @ information @ bread if kind == "robust" else bread
    np.testing.assert_allclose(one(kind, [0, 1, 0, 1]), basis @ reduced @ basis.T, rtol=1e-8)


def test_parameters_that_cannot_move_have_none():
    found = one("hessian", [0, 1, 0, 1], held=[1])
    assert np.isnan(found[[1, 3]]).all()
    np.testing.assert_allclose(found[::2, ::2], np.linalg.inv(HESSIAN[::2, ::2]), rtol=1e-9)


@pytest.mark.parametrize("hessian", [-HESSIAN, 0 * HESSIAN, np.nan * HESSIAN])
def test_a_point_that_is_not_a_peak_has_none(hessian):
    assert np.isnan(one("robust", hessian=hessian)).all()
