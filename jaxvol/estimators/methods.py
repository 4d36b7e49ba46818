"""The values of ``method=``, and the way from a model and its options to an estimator."""

from dataclasses import replace

from jaxvol.data import checks
from jaxvol.data.series import Regressors
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.indirect.score_matching import ScoreMatching
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.estimators.linear import LinearEstimator
from jaxvol.estimators.log.arma_estimators import ArmaEstimator, ChiSquaredEstimator
from jaxvol.estimators.log.log_estimator import LogLikelihood
from jaxvol.estimators.log.log_regression import LogRegression
from jaxvol.estimators.log.mean_first import MeanFirst
from jaxvol.estimators.log.mean_step import mean_size
from jaxvol.estimators.moments import MomentEstimator
from jaxvol.estimators.options import FitOptions, read_settings
from jaxvol.estimators.targeting import VarianceTargeting
from jaxvol.filter.problem import Problem
from jaxvol.filter.validation import read_problem
from jaxvol.models.base import Model
from jaxvol.runtime.snapshot import snapshot
from jaxvol.solver.settings import Settings
from jaxvol.stats.covariance import KINDS

# A name stands for the first of its classes whose ``model_type`` fits the model, or else the last.
METHODS: dict[str, list[type[Estimator]]] = {
    "likelihood": [LogLikelihood, MaximumLikelihood],
    "linear": [LinearEstimator],
    "linear_unconstrained": [LinearEstimator],
    "preliminary": [LinearEstimator],
    "preliminary_unconstrained": [LinearEstimator],
    "arma": [ArmaEstimator],
    "least_squares": [LogRegression, ArmaEstimator],
    "cex2": [ChiSquaredEstimator],
    "moments": [MomentEstimator],
    "indirect": [ScoreMatching],
    "targeting": [VarianceTargeting],
}


def read_estimator(
    model: Model, regressors: Regressors, has_dt: bool, options: FitOptions
) -> Estimator:
    """Check a model and the options of its fit, in the current precision, and set up its method.

    ``regressors`` and ``has_dt`` say what the data will hold besides the returns.
    """
    given_model, model = model, snapshot(model)
    method = method_of(model, options)
    checks.choice("covariance", options.covariance, KINDS)
    given = ["mean_x or variance_x", *options.given] if any(regressors) else options.given
    estimator_class(method, model).require(method, model, given)
    problem = read_problem(model, regressors, has_dt, options.constraints, options.solver)
    settings = read_settings(problem, options)
    if getattr(model, "weighted_mean", False) and not mean_size(problem):
        raise InputError(f"{model!r} has no mean to weight. Leave weighted_mean out.")
    problem = replace(problem, method=method)
    estimator = estimator_for(problem, settings, options.covariance, given_model)
    if not estimator.fixed.all():
        estimator.check()
    return estimator


def method_of(model: Model, options: FitOptions) -> str:
    """Return the method that the options name, or else the model's own default."""
    if getattr(model, "targeting", False) is True and options.method in (None, "likelihood"):
        return "targeting"
    if options.method is None:
        return model.default_method
    if isinstance(options.method, str) and options.method == "composite":
        raise InputError(
            f"The composite likelihood is over pairs of series in a DCC, and {model!r} is a model "
            "of one. Leave method out."
        )
    return checks.choice("method", options.method, METHODS)


def estimator_class(method: str, model: Model) -> type[Estimator]:
    """Return the class that a method's name stands for with this model."""
    classes = METHODS[method]
    return next((kind for kind in classes if isinstance(model, kind.model_type)), classes[-1])


def estimator_for(
    problem: Problem,
    settings: Settings,
    covariance: str = "robust",
    given_model: Model | None = None,
) -> Estimator:
    """Set up the method of a problem that is already checked. The arguments are ``Estimator``'s."""
    kind = estimator_class(problem.method, problem.model)
    if given_model is None:
        given_model = problem.model
    if mean_size(problem):
        return MeanFirst(problem, settings, covariance, given_model, kind)
    return kind(problem, settings, covariance, given_model)
