"""What a model implies at given parameters, with no data: moments and standard errors."""

from collections.abc import Hashable, Iterable
from typing import overload

from jaxvol.array_types import ParamsLike
from jaxvol.data import checks, named_values
from jaxvol.data.series import Regressors
from jaxvol.filter import validation
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.models.distributions import Distribution
from jaxvol.models.garch import GARCH
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.models.variance import VarianceModel
from jaxvol.multivariate.log.multi_unconditional import moments_at
from jaxvol.multivariate.multi_simulation import read_params
from jaxvol.results.asymptotic import AsymptoticDistribution, of_log_model
from jaxvol.results.error_distribution import ErrorMoments
from jaxvol.results.unconditional import UnconditionalMoments
from jaxvol.runtime.devices import precision


@overload
def unconditional_moments(
    model: Model, params: ParamsLike, *, orders: float | Iterable[float] = ..., lags: int = ...
) -> UnconditionalMoments: ...
@overload
def unconditional_moments(
    model: MultivariateModel,
    params: ParamsLike,
    *,
    orders: float | Iterable[float] = ...,
    lags: int = ...,
) -> dict[Hashable, UnconditionalMoments]: ...
def unconditional_moments(
    model: Model | MultivariateModel,
    params: ParamsLike,
    *,
    orders: float | Iterable[float] = (2, 4),
    lags: int = 25,
) -> UnconditionalMoments | dict[Hashable, UnconditionalMoments]:
    """Compute the moments of a model's shocks, and the autocorrelations of their squares.

    The errors have the model's ``dist``. ``Fit.unconditional_moments`` does the same for a fit,
    with any regressors at their means.

    Parameters
    ----------
    model : Model, MultiLogGARCH or MultiLogARCH
        GARCH, ARCH or GJR of order one, or a log model of any order that has no ``asymmetry`` or
        ``moving_averages``.
    params : dict or array_like
        Every parameter by name, or a vector in order. A multivariate model's are given as in
        ``simulate``.
    orders : float or sequence of float, default (2, 4)
        The s of E|e|^s, up to 100: even for GARCH, and any positive number for a log model.
    lags : int, default 25
        How many autocorrelations to compute, up to 10,000.

    Returns
    -------
    UnconditionalMoments
        The moments and autocorrelations, with the conditions for them to exist. A multivariate
        model gives a dict, with one for each series.

    Raises
    ------
    InputError
        If the model has no formula for its moments, or a parameter is outside its range.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> moments = jv.unconditional_moments(jv.GARCH(), params, lags=3)
    >>> round(moments.variance, 3), round(moments.kurtosis, 3)
    (1.0, 3.353)
    >>> moments.autocorrelations.round(3).to_dict()
    {1: 0.14, 2: 0.126, 3: 0.113}

    Here the second series feeds the variance of the first, which raises its kurtosis.

    >>> params = {"omega": 0, "alpha[1]": [[0.2, 0.3], [0, 0.2]], "rho": [[1, 0.5], [0.5, 1]]}
    >>> by_series = jv.unconditional_moments(jv.MultiLogARCH(), params)
    >>> [round(moments.kurtosis, 2) for moments in by_series.values()]
    [4.74, 3.4]
    """
    if isinstance(model, MultivariateModel):
        return moments_at(*read_params(model, params, Regressors()), orders, lags)
    model = _checked(model)
    problem = Problem(model)
    values = named_values.all_within("params", params, problem.parameters)
    return UnconditionalMoments(model, problem.named(values.values()), {}, orders, lags)


def error_moments(
    dist: str | Distribution,
    shape: ParamsLike | None = None,
    *,
    powers: float | Iterable[float] = (1, 2, 3, 4),
) -> ErrorMoments:
    """Compute E|z|^c, E ln z² and ζ² = var(z² − ln z²) for a distribution of the errors z.

    The normal, t and GED have closed forms. Any other distribution is integrated numerically.

    Parameters
    ----------
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution
        The distribution, as a model takes it, with mean 0 and variance 1.
    shape : dict or array_like, optional
        Its parameters, by name or in order, such as ``{"nu": 5}``.
    powers : float or sequence of float, default (1, 2, 3, 4)
        The c of E|z|^c. The moment exists for c above −1 and below the tail index.

    Returns
    -------
    ErrorMoments
        The moments, which are infinite where they do not exist.

    Raises
    ------
    InputError
        If the distribution is not known, or a parameter is absent or outside its range.

    References
    ----------
    Sucarrat, G., Grønneberg, S. and Escribano, A. (2013). Estimation and inference in univariate
    and multivariate log-GARCH-X models when the conditional density is unknown. Equations 13, 32
    and 34.

    Examples
    --------
    >>> import jaxvol as jv
    >>> moments = jv.error_moments("t", {"nu": 5}, powers=[-0.5, 1, 4, 5])
    >>> moments.absolute.round(3).to_dict()
    {-0.5: 1.88, 1.0: 0.735, 4.0: 9.0, 5.0: inf}
    >>> round(moments.elnz2, 5), round(moments.zeta2, 3)
    (-1.56805, 8.092)
    """
    # As part of a model it is checked and copied, as it would be in a fit.
    model = _checked(GARCH(dist=dist))
    assert isinstance(model, VarianceModel)
    values = named_values.all_within("shape", shape, model.distribution.parameters)
    return ErrorMoments(model.distribution, values, powers)


def asymptotic_distribution(model: Model, params: ParamsLike, nobs: int) -> AsymptoticDistribution:
    """Compute the asymptotic standard errors and correlations of a log model's estimates.

    The estimator is the one that assumes no density: ``method="arma"`` for ``LogGARCH``, and
    ``"least_squares"`` for either model. The samples come from the model at ``params``, with errors
    from its ``dist``. Only omega and E ln z² depend on that distribution.

    Parameters
    ----------
    model : LogGARCH or LogARCH
        Of any order, with a zero mean and without asymmetry, leverage or moving averages.
    params : dict or array_like
        Every parameter by name, or a vector in order, with any shape of ``dist``.
    nobs : int
        The length of a sample. With 1, the covariance is that of √n times the estimates' errors.

    Returns
    -------
    AsymptoticDistribution
        The standard errors, covariances and correlations of omega, the slopes and ``elnz2``.

    Raises
    ------
    InputError
        If the model has no formula, or at ``params`` the ARMA form of ln e² is not stationary, is
        not invertible, or has a common root.

    Examples
    --------
    >>> import jaxvol as jv
    >>> found = jv.asymptotic_distribution(jv.LogGARCH(dist="t"), [0, 0.1, 0.8, 5], nobs=1000)
    >>> found.std_err.round(3).to_dict()
    {'omega': 0.055, 'alpha[1]': 0.022, 'beta[1]': 0.053, 'elnz2': 0.09}
    """
    return of_log_model(_checked(model), params, checks.integer("nobs", nobs, 1))


def _checked(model: Model) -> Model:
    """Check a model of one series that has no regressors, and return a private copy of it."""
    validation.require_model(model)
    with precision():
        return validation.read_problem(model, Regressors(), model.uses_dt).model
