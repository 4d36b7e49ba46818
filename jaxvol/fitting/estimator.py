"""What a value of ``method=`` consists of. The base class is maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxvol.analysis.covariance import KINDS, covariance
from jaxvol.data.errors import InputError
from jaxvol.data.panel import Floats
from jaxvol.engine import implicit, inspection, linear, queue, schedule
from jaxvol.engine.blocks import narrow_width
from jaxvol.engine.log_statistics import log_statistics
from jaxvol.engine.problem import Problem, Settings
from jaxvol.engine.search import Solution
from jaxvol.fitting.options import require_few
from jaxvol.models.base import Description, Model, Row, Series

if TYPE_CHECKING:
    from jaxvol.fitting.estimation import Estimation


class Estimator(Description):
    """One way from packed series to estimates and their covariances.

    Attributes:
        closed_form: Whether it needs no search, and so no queue and none of the solver's options.
        assumes_law: Whether forecasts after it should draw from the model's error law.
        solve: Has the signature of ``queue.solve``, and is compiled by the caller.
        derivatives: Has the signature of ``inspection.derivatives``.
    """

    closed_form: ClassVar[bool] = False
    assumes_law: ClassVar[bool] = True
    solve: ClassVar[Callable[..., Solution]] = staticmethod(queue.solve)
    derivatives: ClassVar[Callable[..., Any]] = staticmethod(inspection.derivatives)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        """Refuse a model, or one of the options that were ``given``, that it cannot serve."""
        for name in filter(given.get, given if self.closed_form else ()):
            raise InputError(
                f"method={method!r} is a closed form, and takes no {name}. Leave it out, or use "
                'method="likelihood".'
            )

    def serving(self, model: Model) -> "Estimator":
        """The estimator that this method's name stands for with this model."""
        return self

    def check(self, estimation: "Estimation") -> None:
        """Refuse options that it cannot serve, once they have been read."""
        if not self.closed_form:
            require_few(estimation.problem.model, len(estimation.problem.names))

    def skip(self, model: Model) -> int:
        """How many leading observations only serve as lags."""
        return model.skip

    def run(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, count: int
    ) -> Solution:
        """Call ``solve``, or only evaluate the likelihood if every parameter is fixed."""
        engine = inspection.evaluate if estimation.fixed.all() else type(self).solve
        run: Callable[..., Solution] = schedule.compiled(engine, 3, plan.cpu)
        problem, settings = estimation.problem, estimation.settings
        return run(problem, plan.width, plan.cpu, settings, series, np.int32(count))

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        """One series' parameters and ``Status``, in a form that JAX can map and differentiate."""
        return implicit.maximum(problem, settings, rows)

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        """The covariance matrix for each row of a solution."""
        hessian, information, normals = in_blocks(
            type(self).derivatives, estimation.problem, plan, series, solution.params
        )
        held = (solution.bounds != 0) | estimation.fixed | estimation.unidentified(solution.params)
        normals = np.where(solution.binding[:, :, None], normals, 0.0)
        return covariance(estimation.covariance, hessian, information, normals, held)

    def degrees_of_freedom(self, estimation: "Estimation", nobs: int) -> Floats | None:
        """Those of each parameter's t-ratio, or None if all are referred to the normal law."""
        return None

    def log_statistics(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        """For each row of a log model's solution: E ln z², its standard error, and the zeros."""
        problem, plan = estimation.problem, narrowed(plan, 8)
        return np.stack(in_blocks(log_statistics, problem, plan, series, solution.params), axis=1)

    def note(self, method: str, kind: str) -> str:
        """What a summary says of the method and its standard errors."""
        return f"Standard errors: {KINDS[kind]}."


class Linear(Estimator):
    """Two stages of least squares for ARCH(p)."""

    closed_form = True
    solve = staticmethod(linear.solve)
    derivatives = staticmethod(linear.derivatives)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        model.linear_order()
        served = {"fixed": False} | ({"bounds": False} if method == "linear" else {})
        super().require(method, model, {**given, **served})

    def skip(self, model: Model) -> int:
        return model.linear_order()

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        return linear.estimate(problem, settings, rows)

    def note(self, method: str, kind: str) -> str:
        return f"Method: {method}, with its asymptotic standard errors."


def in_blocks(
    function: Callable[..., Any],
    problem: Problem,
    plan: schedule.Schedule,
    series: Series,
    params: Floats,
) -> list[Floats]:
    """The arrays of ``function(problem, cpu, batch, theta)``, a block of lanes at a time."""
    run, parts = schedule.compiled(function, 2, plan.cpu), []
    for first in range(0, len(params), plan.width):
        theta = params[first : first + plan.width]
        block = series if plan.size == plan.width else _block(series, first, plan.width)
        found = run(problem, plan.cpu, block, np.resize(theta, (plan.width, theta.shape[1])))
        parts.append([np.asarray(x)[: len(theta)] for x in found])
    return list(map(np.concatenate, zip(*parts, strict=True)))


def narrowed(plan: schedule.Schedule, arrays: int) -> schedule.Schedule:
    """The plan for ``in_blocks`` with a function that stores so many arrays along time."""
    return replace(plan, width=narrow_width(plan.width, plan.capacity, arrays, plan.cpu))


def _block(series: Series, first: int, width: int) -> Series:
    # A view, since a compiled slice would copy the whole of a NumPy array for each block.
    if isinstance(jax.tree.leaves(series)[0], np.ndarray):
        block: Series = jax.tree.map(lambda x: x[first : first + width], series)
    else:
        block = _compiled_block(series, first, width)
    return block


@partial(jax.jit, static_argnums=2)
def _compiled_block(series: Series, first: int, width: int) -> Series:
    cut: Series = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, width), series)
    return cut
