"""The normal approximation to an estimator's distribution, from moments that are taken as known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, ParamsLike
from jaxvol.data import checks, named_values
from jaxvol.data.series import Regressors
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.linear import LinearEstimator
from jaxvol.models.base import Model, changes_equation
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.loggarch import LogGARCH
from jaxvol.models.theory.arma_covariance import log_garch_covariance
from jaxvol.results.error_distribution import summarize_errors
from jaxvol.results.report import Report, Reported


class AsymptoticDistribution(Reported):
    """The normal approximation to the distribution of an estimator.

    ``asymptotic_distribution`` and ``Fit.normal_approximation`` return it.

    Attributes
    ----------
    params : Series
        The point at which it is taken. For a log model, ``elnz2`` follows the parameters.
    std_err : Series
        The asymptotic standard errors. One is infinite if it needs a moment that z lacks.
    param_cov, correlation : DataFrame
        The asymptotic covariances and correlations of the estimates.
    nobs : int
        The length of the sample.

    Examples
    --------
    >>> import jaxvol as jv
    >>> found = jv.asymptotic_distribution(jv.LogGARCH(), [0, 0.1, 0.8], nobs=1000)
    >>> found.correlation.loc["alpha[1]", "beta[1]"].round(3).item()
    -0.778
    """

    def __init__(
        self, title: str, params: Mapping[str, float], covariance: Floats, nobs: int, note: str
    ) -> None:
        self._title, self._note, self.nobs = f"Asymptotic distribution for {title}", note, nobs
        self.params = pd.Series(params, name="params")
        names, errors = self.params.index, np.sqrt(np.diag(covariance))
        self.std_err = pd.Series(errors, names, name="std_err")
        self.param_cov = pd.DataFrame(covariance, names, names, copy=True)
        with np.errstate(invalid="ignore"):
            self.correlation = pd.DataFrame(covariance / np.outer(errors, errors), names, names)

    def summary(self) -> Report:
        """Tabulate the standard errors, and say what they assume.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        table = pd.DataFrame({"value": self.params, "std. error": self.std_err})
        notes = [self._note]
        if infinite := list(self.params.index[np.isinf(self.std_err)]):
            notes.append(
                f"z has no fourth moment, so {' and '.join(infinite)} have no normal limit."
            )
        return Report(self._title, [("Observations", f"{self.nobs:,}")], table, notes)


def of_linear_estimator(state: FittedState, var_z2: float) -> AsymptoticDistribution:
    """Return the approximation for one series' fit of ARCH, with this var(z²) for its estimate."""
    if not isinstance(estimator := state.estimator, LinearEstimator):
        raise InputError(
            "normal_approximation is for the linear and preliminary estimators of ARCH, and this "
            f"fit's method is {state.problem.method!r}. Its std_err has its own approximation."
        )
    estimator = replace(estimator, var_z2=checks.number("var_z2", var_z2, positive=True))
    given = FittedState(replace(state.batch, estimator=estimator), state.solution, state.facts)
    params = dict(zip(state.problem.names, state.theta.tolist(), strict=True))
    nobs = int(state.facts.nobs[0])
    return AsymptoticDistribution(
        repr(state.model), params, given.covariances[0], nobs, estimator.note()
    )


def of_log_model(model: Model, given: ParamsLike, nobs: int) -> AsymptoticDistribution:
    """Return the approximation for a log model's density-free estimator, at the user's params."""
    alpha_lags, beta_lags = _estimated_lags(model)
    assert isinstance(model, LogModel)
    if model.mean_equation.parameters(()):
        raise InputError(
            f"The formula takes the shocks as observed, and {model!r} estimates their mean. Use "
            'mean="zero".'
        )
    params = named_values.all_within("params", given, model.parameters(Regressors()))
    dist = model.distribution
    errors = summarize_errors(dist, {p.name: params[p.name] for p in dist.parameters})
    alpha = {lag: params[f"alpha[{lag}]"] for lag in alpha_lags}
    beta = {lag: params[f"beta[{lag}]"] for lag in beta_lags}
    matrix = log_garch_covariance(params["omega"] / model.half_power, alpha, beta, errors)
    matrix[0] *= model.half_power
    matrix[:, 0] *= model.half_power
    point = {p.name: params[p.name] for p in model.variance_parameters()}
    note = f"Method: {model.density_free_method}, with errors from the model's distribution."
    return AsymptoticDistribution(
        repr(model), point | {"elnz2": float(errors.elnz2)}, matrix / nobs, nobs, note
    )


def _estimated_lags(model: Model) -> tuple[Sequence[int], Sequence[int]]:
    """Return the lags of alpha and of beta, or refuse a model whose ln e² is no ARMA process."""
    if isinstance(model, LogModel) and not changes_equation(model):
        if isinstance(model, LogGARCH) and not model.o:
            return range(1, model.p + 1), range(1, model.q + 1)
        if isinstance(model, LogARCH) and not (model.asymmetry or model.moving_averages):
            return model.lags, ()
    raise InputError(
        f"{model!r} has no formula for its asymptotic distribution. There is one for log models "
        "without asymmetry, leverage or moving_averages. Use monte_carlo for any other."
    )
