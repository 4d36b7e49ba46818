"""What the estimators of a log model share, on series that have no mean left to fit."""

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.estimators.log.log_clustering import least_squares_ratio
from jaxvol.estimators.log.log_statistics import log_statistics
from jaxvol.estimators.log.restrictions import require_sandwich, require_unrestricted
from jaxvol.models.log.log_model import LogModel
from jaxvol.runtime.blocks import in_blocks, narrowed
from jaxvol.runtime.schedule import Schedule
from jaxvol.solver.solution import Solution

_KINDS = {"robust": "robust (White)", "hessian": "ordinary"}


class LogEstimator(Estimator):
    """The base of the methods for a log model. It reports E ln z², and may drop zeros."""

    model_type = LogModel
    has_log_statistics = True
    tests_clustering = True

    @property
    def model(self) -> LogModel:
        """The problem's model."""
        assert isinstance(self.problem.model, LogModel)
        return self.problem.model

    @property
    def drops_zeros(self) -> bool:
        return self.model.zeros_are_missing

    @property
    def drops_zero_shocks(self) -> bool:
        return self.model.zeros_are_missing

    def clustering_ratio(self, series: Series, theta: Floats, weight: Floats) -> float:
        return least_squares_ratio(self.problem, series, theta, weight)

    def log_statistics(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        problem, plan = self.problem.likelihood, narrowed(plan, 8)
        return np.stack(in_blocks(log_statistics, problem, plan, series, solution.theta), axis=1)


class LogLikelihood(LogEstimator, MaximumLikelihood):
    """``method="likelihood"`` for a log model."""


class DensityFree(LogEstimator):
    """A method that assumes no density, and finds omega at the end from its estimate of E ln z²."""

    assumes_distribution = False

    def check(self) -> None:
        super().check()
        model, method = self.model, self.problem.method
        if model.distribution.parameters:
            raise InputError(
                f"method={method!r} assumes no density, so it cannot estimate the shape of "
                f'dist={model.dist!r}. Leave dist out, or use method="likelihood". In monte_carlo, '
                "give the distribution of the samples in true_model."
            )
        reason = f'method={method!r} derives it from E ln z² at the end. Use method="likelihood"'
        require_unrestricted(self, [0], reason)
        require_sandwich(self, f"method={method!r}")

    def note(self) -> str:
        kind = _KINDS.get(self.covariance, self.covariance)
        return f"Method: {self.problem.method}. Standard errors: {kind}."
