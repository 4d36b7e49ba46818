"""The asymptotic covariance of the log-GARCH estimator that works on the ARMA form of ln e².

With A = Σ alpha[i] L^i, B = 1 − Σ beta[j] L^j and Φ = B − A, the prediction of ln e² has the
derivatives L^i B w in alpha[i] and L^j A w in beta[j], where Φ B w = u and u = ln z² − E ln z². The
slopes' covariance is var(u) over that of these derivatives, and so is free of the distribution.

The estimate of E ln z² errs by the sample mean of u − (z² − 1), which is uncorrelated with the
slopes. Omega is Φ(1) E ln e² − B(1) E ln z². In it the two means of u cancel, which leaves B(1)
times the mean of z² − 1 beside the slopes' errors.
"""

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.models.theory.error_formulas import ErrorSummary


def log_garch_covariance(
    omega: float, alpha: dict[int, float], beta: dict[int, float], errors: ErrorSummary
) -> Floats:
    """Compute n times the covariance of the estimates of omega, the slopes and E ln z².

    ``alpha`` and ``beta`` map each estimated lag to its coefficient. The result has shape (k, k),
    in the order omega, alphas, betas, E ln z². If z has no fourth moment, the first and the last
    have an infinite variance and no covariances.

    Raises
    ------
    InputError
        If the ARMA form is not stationary and invertible, or does not identify the slopes.
    """
    a, b = np.zeros((2, max((*alpha, *beta), default=0) + 1))
    a[list(alpha)], b[list(beta)] = list(alpha.values()), [-x for x in beta.values()]
    b[0] = 1.0
    for polynomial, quality in ((b - a, "stationary"), (b, "invertible")):
        if (root := np.abs(np.roots(polynomial)).max(initial=0.0)) > 1 - 1e-9:
            raise InputError(
                f"At these params the ARMA form of ln e² is not {quality}: it has a root of "
                f"{root:.6g}. The estimates then have no normal approximation."
            )
    slopes = _slope_covariance(a, b, list(alpha), list(beta))

    elnz2, var_z2 = float(errors.elnz2), float(errors.kurtosis) - 1
    mean = (omega + b.sum() * elnz2) / (b - a).sum()
    jacobian = np.eye(len(slopes) + 2, len(slopes), -1)
    jacobian[0] = [-mean] * len(alpha) + [elnz2 - mean] * len(beta)
    matrix = jacobian @ slopes @ jacobian.T
    if np.isinf(var_z2):
        matrix[[0, -1]] = matrix[:, [0, -1]] = np.nan
        matrix[0, 0] = matrix[-1, -1] = np.inf
        return matrix
    matrix[0, 0] += b.sum() ** 2 * var_z2
    matrix[0, -1] = matrix[-1, 0] = b.sum() * (float(errors.covariance) - var_z2)
    matrix[-1, -1] = float(errors.zeta2)
    return matrix


def _slope_covariance(a: Floats, b: Floats, alpha_lags: list[int], beta_lags: list[int]) -> Floats:
    """Compute n times the covariance of the alphas and betas at these lags.

    ``a`` and ``b`` are the coefficients of A and B in rising powers of L, both of one length.
    """
    size = 2 * len(a) - 1 if beta_lags else len(a)
    filters = np.zeros((len(alpha_lags) + len(beta_lags), 2 * len(a)))
    shifted = [*((lag, b) for lag in alpha_lags), *((lag, a) for lag in beta_lags)]
    for row, (lag, polynomial) in zip(filters, shifted, strict=True):
        row[lag : lag + len(a)] = polynomial
    ar = np.asarray(np.convolve(b - a, b)[:size], float)
    gamma, lags = _autocovariances(ar, size), np.arange(size)
    information = filters[:, :size] @ gamma[np.abs(lags[:, None] - lags)] @ filters[:, :size].T
    scale = np.sqrt(np.diag(information))
    if (
        not scale.all()
        or np.linalg.eigvalsh(information / np.outer(scale, scale)).min(initial=1) < 1e-12
    ):
        raise InputError(
            "At these params the AR and MA parts of ln e² have a common root, as when every alpha "
            "is zero. The betas are then not identified, and have no standard errors."
        )
    return np.asarray(np.linalg.inv(information), float)


def _autocovariances(ar: Floats, size: int) -> Floats:
    """Solve the Yule-Walker equations of ar(L) w = u with var(u) = 1, for lags 0 to size − 1.

    ``ar`` starts with 1, and has at most ``size`` coefficients.
    """
    system, lags = np.zeros((size, size)), np.arange(size)
    for lag, coefficient in enumerate(ar):
        system[lags, np.abs(lags - lag)] += coefficient
    return np.asarray(np.linalg.solve(system, np.eye(size)[0]), float)
