"""The programs whose launches are counted, each with arguments of the shapes of a large study."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import jaxvol as jv
from jaxvol import Model
from jaxvol.bayes.chain_likelihood import negative_loglik
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.estimators import linear
from jaxvol.estimators.estimator import BatchSolver
from jaxvol.estimators.likelihood import queue
from jaxvol.estimators.log import log_arma, log_regression, mean_step
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import FitOptions
from jaxvol.filter import batch_pass, forecast_paths, likelihood, sample_paths
from jaxvol.filter.passes import scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_paths, dcc_recursion, dependence
from jaxvol.multivariate.log import varma_filter
from jaxvol.runtime import lanes

NOBS, SERIES, CHAINS, HORIZON, ASSETS = 1024, 4096, 64, 256, 10


class Job(NamedTuple):
    """A function, its arguments, the length of its loop along time, and whether it searches."""

    function: Callable[..., object]
    arguments: tuple[object, ...]
    nobs: int = NOBS
    searches: bool = False


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


def _flags(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, bool)


def _rows(*shape: int) -> Row:
    return Row(_floats(*shape), None, {}, {}, None)


def _batch(count: int = SERIES) -> Series:
    return Series(_rows(count, NOBS), jax.ShapeDtypeStruct((count,), np.int32))


def _in_lanes(model: Model, count: int) -> tuple[object, ...]:
    """Return the types of a batch with its series in the lanes, and of their statistics."""
    return jax.eval_shape(
        lambda batch: (lanes.series_last(batch), jax.vmap(model.summarize)(batch)), _batch(count)
    )


def _pass(model: Model) -> Job:
    problem = Problem(model)
    run = partial(scan_lanes, batch_pass.loss_and_derivatives, problem, cpu=False)
    return Job(run, (_floats(len(problem.names), SERIES), *_in_lanes(model, SERIES)))


def _fits(solve: BatchSolver, model: Model, method: str | None = None) -> Job:
    estimator = read_estimator(model, Regressors(), False, FitOptions(method=method))
    run = partial(solve, estimator.problem, SERIES, False)
    return Job(run, (estimator.settings, _batch(), np.int32(SERIES)), searches=estimator.searches)


def _errors(function: Callable[..., object], model: Model) -> Job:
    problem = read_estimator(model, Regressors(), False, FitOptions()).problem
    return Job(partial(function, problem, False), (_batch(), _floats(SERIES, len(problem.names))))


def _means(model: Model) -> Job:
    estimator = read_estimator(model, Regressors(), False, FitOptions())
    return Job(partial(mean_step.fit, estimator.problem), (estimator.settings, _batch()))


def _simulation(model: Model) -> Job:
    problem = Problem(model)
    params = dict.fromkeys(problem.names, _floats())
    rows = _rows(NOBS)._replace(dt=_floats(NOBS) if model.uses_dt else None)
    arguments = params, rows, np.int64(0), np.arange(SERIES)
    return Job(partial(sample_paths.paths, problem, 0, False), arguments)


def _forecast(model: Model, resampled: bool = False) -> Job:
    problem = Problem(model)

    def last_state(theta: Array, batch: Series) -> object:
        series = jax.tree.map(lambda x: x[0], batch)
        return run_filter(model, problem.named(theta), series, model.summarize(series))[0]

    theta, pool = _floats(len(problem.names)), _floats(4096) if resampled else None
    state = jax.eval_shape(last_state, theta, _batch(1))
    arguments = theta, state, _rows(HORIZON), np.int64(0), pool
    return Job(partial(forecast_paths.simulate_forecast, problem, SERIES), arguments, HORIZON)


def _sampler(model: Model) -> Job:
    problem = Problem(model)
    gradient = jax.value_and_grad(partial(negative_loglik, problem, False))
    arguments = _floats(CHAINS, len(problem.names)), *_in_lanes(model, CHAINS)
    return Job(jax.vmap(gradient, (0, None, None)), arguments)


def _dcc(function: Callable[..., object], corrected: bool = False) -> Job:
    sample = dcc_recursion.DccSample(
        _floats(NOBS, ASSETS), _flags(NOBS), _floats(NOBS), _floats(ASSETS, ASSETS)
    )
    return Job(partial(function, Dynamics(corrected)), (_floats(2), sample))


def _dcc_paths(count: int) -> Job:
    def run(theta: Array, target: Array, noise: Array) -> tuple[Array, ...]:
        mix = dependence.mixer_for(None)
        return dcc_paths.simulate(Dynamics(False), theta, target, target, noise, mix)[:2]

    return Job(run, (_floats(2), _floats(count, count), _floats(NOBS, count, 32)))


def _varma(count: int = 3) -> Job:
    model = jv.MultiLogGARCH(mean="zero")
    sample = varma_filter.VarmaSample(
        _floats(NOBS, count), _flags(NOBS, count), _flags(NOBS), _floats(NOBS, 0)
    )
    arguments = _floats(count * len(model.terms(count, ()))), _floats(count), sample
    return Job(partial(varma_filter.loss_with_derivatives, model), arguments)


_GARCH, _GJR_T, _EGARCH = jv.GARCH(mean="zero"), jv.GJR(dist="t"), jv.EGARCH()
_LOG_GARCH, _LOG_ARCH = jv.LogGARCH(mean="zero"), jv.LogARCH(mean="zero")

# Each is called in float64.
JOBS: dict[str, Callable[[], Job]] = {
    "pass/garch": partial(_pass, _GARCH),
    "pass/gjr-t": partial(_pass, _GJR_T),
    "pass/egarch": partial(_pass, _EGARCH),
    "pass/log-garch": partial(_pass, _LOG_GARCH),
    "search/garch": partial(_fits, queue.solve, _GARCH),
    "errors/garch": partial(_errors, likelihood.derivatives, _GARCH),
    "errors/gjr-t": partial(_errors, likelihood.derivatives, _GJR_T),
    "simulation/garch": partial(_simulation, _GARCH),
    "simulation/gjr-t": partial(_simulation, _GJR_T),
    "simulation/egarch": partial(_simulation, _EGARCH),
    "simulation/diffusion": partial(_simulation, jv.GARCHDiffusion()),
    "forecast/garch": partial(_forecast, _GARCH),
    "forecast/gjr-t": partial(_forecast, _GJR_T),
    "forecast/resampled": partial(_forecast, _EGARCH, resampled=True),
    "dcc/likelihood": partial(_dcc, dcc_recursion.loglik_terms),
    "dcc/scores": partial(_dcc, dcc_recursion.scores),
    "dcc/corrected-scores": partial(_dcc, dcc_recursion.scores, corrected=True),
    "dcc/errors": partial(_dcc, dcc_recursion.curvature),
    "dcc/paths-of-3": partial(_dcc_paths, 3),
    "dcc/paths-of-10": partial(_dcc_paths, 10),
    "sampler/garch": partial(_sampler, _GARCH),
    "sampler/gjr-t": partial(_sampler, _GJR_T),
    "linear/arch": partial(_fits, linear.solve, jv.ARCH(2, mean="zero"), "linear"),
    "log/mean": partial(_means, jv.LogARCH(mean="constant")),
    "log/arch": partial(_fits, log_regression.solve, _LOG_ARCH),
    "log/arch-errors": partial(_errors, log_regression.sandwiches, _LOG_ARCH),
    "log/garch": partial(_fits, log_arma.solve, _LOG_GARCH),
    "log/garch-errors": partial(_errors, log_arma.sandwiches, _LOG_GARCH),
    "log/varma": _varma,
}
