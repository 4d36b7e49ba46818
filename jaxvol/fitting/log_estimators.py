"""The methods of the log models that assume no density. Each sees series with no mean."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxvol.data.errors import InputError
from jaxvol.data.panel import Floats
from jaxvol.engine import log_regression, schedule
from jaxvol.engine.problem import Problem, Settings
from jaxvol.fitting.estimator import Estimator, in_blocks
from jaxvol.fitting.mean_first import require_sandwich, require_unrestricted, sandwich_covariances
from jaxvol.models.base import Model, Row, Series
from jaxvol.models.log_model import LogModel
from jaxvol.models.logarch import LogARCH

if TYPE_CHECKING:
    from jaxvol.fitting.estimation import Estimation

_KINDS = {"robust": "robust (White)", "hessian": "ordinary"}


class _DensityFree(Estimator):
    """A method that finds omega only at the end, from its estimate of E ln z²."""

    def check(self, estimation: "Estimation") -> None:
        super().check(estimation)
        model, method = estimation.problem.model, estimation.problem.method
        if isinstance(model, LogModel) and model.distribution.parameters:
            raise InputError(
                f"method={method!r} assumes no density, so it cannot estimate the shape of "
                f'dist={model.dist!r}. Leave dist out, or use method="likelihood". In monte_carlo, '
                "give the law of the samples in true_model."
            )
        reason = f'method={method!r} derives it from E ln z² at the end. Use method="likelihood"'
        require_unrestricted(estimation, [0], reason)
        require_sandwich(estimation, f"method={method!r}")

    def note(self, method: str, kind: str) -> str:
        return f"Method: {method}. Standard errors: {_KINDS.get(kind, kind)}."


class LogRegression(_DensityFree):
    """Ordinary least squares for log-ARCH."""

    closed_form = True
    solve = staticmethod(log_regression.solve)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        if not isinstance(model, LogARCH):
            raise InputError(f"method={method!r} is for LogARCH, and not for {model!r}.")
        if model.max_persistence is not None:
            raise InputError(
                f"method={method!r} cannot impose max_persistence on LogARCH. Leave it out, or use "
                'method="likelihood".'
            )
        served = dict.fromkeys(("mean_x or variance_x", "fixed", "covariance"), False)
        super().require(method, model, {**given, **served})

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        return log_regression.estimate(problem, settings, rows)

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        theta = solution.params
        equations = in_blocks(log_regression.sandwiches, estimation.problem, plan, series, theta)
        held = np.broadcast_to(estimation.fixed, theta.shape)
        return sandwich_covariances(estimation.covariance, equations, held)

    def degrees_of_freedom(self, estimation: "Estimation", nobs: int) -> Floats:
        return np.full(len(estimation.fixed), nobs - np.sum(~estimation.fixed), float)


LOG_METHODS: dict[str, Estimator] = {"least_squares": LogRegression()}
