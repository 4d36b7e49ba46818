"""Variance targeting: ``omega`` follows from the sample variance, and the rest from the likelihood.

With v the mean of e² and P the persistence, omega = v (1 − P), less the mean term of any
regressors. The search runs on ``Targeted``, a model without omega, and omega is put back in its
solution. So everything after the fit sees an ordinary GARCH.

To first order, the error of the estimates is A S + b M, where

- S is the sum of the scores, and A the inverse Hessian in the directions that keep the target;
- M is the mean of terms m[t] that are unpredictable and add up to (1 − P) times the error of v;
- b is how the estimates move with omega, once the others have adapted to it.

See Francq, Horváth and Zakoïan (2011), Merits and drawbacks of variance targeting in GARCH models.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.filter.constraint_values import constraints_at
from jaxvol.filter.problem import Problem, WithZeros
from jaxvol.filter.scan import run_filter
from jaxvol.models.base import (
    Model,
    Output,
    Parameter,
    Params,
    SampleStatistics,
    State,
    with_constants,
)
from jaxvol.models.garch import LinearVarianceModel
from jaxvol.runtime.blocks import in_blocks, narrowed
from jaxvol.runtime.schedule import Schedule
from jaxvol.runtime.xla import native
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.stats.covariance import KINDS, covariance

Result = TypeVar("Result")


class _TargetedState(NamedTuple):
    """The variance's part of a GARCH's state, that state with the part left out, and omega."""

    levels: State
    others: State
    omega: Array


class Targeted(Model):
    """A GARCH or GJR model without omega, which its filter computes from the series."""

    stable_fields: ClassVar[tuple[str, ...]] = ("others", "omega")

    def __init__(self, model: LinearVarianceModel) -> None:
        self.model = model

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return tuple(p for p in self.model.parameters(regressors) if p.name != "omega")

    def candidates(self, summary: SampleStatistics) -> Sequence[Mapping[str, ArrayLike]]:
        return self.model.candidates(summary)

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> _TargetedState:
        omega = _omega(self.model, params, series, summary)
        past = self.model.begin({**params, "omega": omega}, series, summary)
        return _TargetedState(past.levels, past._replace(levels=()), omega)

    def observe(self, params: Params, state: _TargetedState, row: Row) -> tuple[State, Output]:
        past, output = self.model.observe(*self._of_model(params, state), row)
        return _TargetedState(past.levels, past._replace(levels=()), state.omega), output

    def log_kernel(self, params: Params, state: _TargetedState, row: Row) -> Array | None:
        return self.model.log_kernel(*self._of_model(params, state), row)

    @property
    def skip(self) -> int:
        return self.model.skip

    def constants(self, params: Params) -> dict[str, Array]:
        return self.model.constants(params)

    def constraints(self, params: Params) -> dict[str, Array]:
        return self.model.constraints(params)

    def summarize(self, series: Series) -> SampleStatistics:
        return self.model.summarize(series)

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        return self.model.rescale(params, factor)

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        return self.model.kinks(regressors)

    @property
    def has_rival_maxima(self) -> bool:
        return self.model.has_rival_maxima

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        return self.model.collapsed(params, summary, lowest_variance)

    @staticmethod
    def _of_model(params: Params, state: _TargetedState) -> tuple[Params, State]:
        """Return the parameters and the state as the model itself takes them."""
        return {**params, "omega": state.omega}, state.others._replace(levels=state.levels)


@dataclass(frozen=True, eq=False)
class VarianceTargeting(Estimator):
    """Maximises the likelihood among the parameters whose long-run variance is the sample's."""

    model_type: ClassVar[type] = LinearVarianceModel

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        if not getattr(model, "targeting", False):
            raise InputError(
                f"method={method!r} is for GARCH or GJR with targeting=True; got {model!r}."
            )

    def check(self) -> None:
        super().check()
        place, problem = self._place, self.problem
        point = np.linspace(0.11, 0.23, len(problem.names))
        own = tuple(x for x in problem.extra_constraints if not isinstance(x.key, str))
        if self.settings.narrowed[place] or (
            own
            and constraints_at(replace(problem, extra_constraints=own), point)[1][:, place].any()
        ):
            raise InputError(
                f"omega follows from the sample variance in {problem.model!r}, so it cannot be "
                "fixed, bounded or constrained. Leave that out, or give the model targeting=False."
            )

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        found = self._search.solve(plan, series, count)
        theta = np.insert(found.theta, self._place, 1.0, axis=1)
        (omega,) = in_blocks(_omegas, self.problem.likelihood, plan, series, theta)
        # The limit on the persistence can be met to rounding error, from either side.
        theta[:, self._place] = omega if self.problem.regressors.variance else np.maximum(omega, 0)
        bounds = np.insert(np.asarray(found.bounds), self._place, 0, axis=1)
        return found._replace(params=as_operand(theta), bounds=as_operand(bounds))

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        others, status = self._search.estimate(rows)
        theta, series = jnp.insert(others, self._place, 1.0), Series(rows, jnp.int32(len(rows.y)))
        return theta.at[self._place].set(_omega_at(self.problem, series, theta)), status

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        whole = MaximumLikelihood(self.problem, self.settings, self.covariance, self.given_model)
        hessian, information = whole.derivatives(plan, series, solution)
        size, problem = len(self.problem.names), self.problem.likelihood
        target, cross, square = in_blocks(
            _target_terms, problem, narrowed(plan, 4 * size), series, solution.theta
        )
        normals, held = self.active_set(solution)
        curvature = information if self.covariance == "opg" else hessian
        normals = np.concatenate([normals, target[:, None]], axis=1)
        inverse = covariance("hessian", curvature, information, normals, held)
        moves = ~np.isnan(np.diagonal(inverse, axis1=1, axis2=2))
        # Omega moves with the target even if nothing else is free.
        moves[:, self._place] = moves.any(axis=1) | ((~held).sum(axis=1) == 1)
        inverse = np.nan_to_num(inverse)
        response = (np.eye(size) - inverse @ curvature)[:, :, self._place, None]
        found = inverse + square[:, None, None] * response * response.mT
        if self.covariance == "robust":
            mixed = inverse @ cross[:, :, None] * response.mT
            found += inverse @ information @ inverse - inverse + mixed + mixed.mT
        return np.where(moves[:, :, None] & moves[:, None], found, np.nan)

    def note(self) -> str:
        return (
            f"Method: variance targeting. Standard errors: {KINDS[self.covariance]}, with the "
            "error of the sample variance. They need a finite kurtosis."
        )

    @property
    def _place(self) -> int:
        """The position of omega among the parameters."""
        return self.problem.names.index("omega")

    @cached_property
    def _search(self) -> MaximumLikelihood:
        """The estimator of the other parameters."""
        problem, kept = self.problem, np.arange(len(self.problem.names)) != self._place
        constraints = tuple(
            replace(x, key=(x.key, "targeted"), formula=WithZeros(x.formula, ("omega",)))
            for x in problem.extra_constraints
        )
        model = Targeted(cast(LinearVarianceModel, problem.model))
        smaller = Problem(model, problem.regressors, constraints, problem.optimizer)
        settings = Settings(*(x[..., kept] if x.ndim else x for x in self.settings))
        return MaximumLikelihood(smaller, settings, self.covariance, model)


def _omega(
    model: LinearVarianceModel, params: Params, series: Series, summary: SampleStatistics
) -> Array:
    """Return the omega at which the long-run variance is the mean of e²."""
    level = model.mean_square(params, series) * (1 - model.persistence(params))
    return level - model.variance_x_term(params, summary.regressor_means)


def _omega_at(problem: Problem, series: Series, theta: Array) -> Array:
    """Return ``_omega`` for the k parameters ``theta``, whose own omega is ignored."""
    model = cast(LinearVarianceModel, problem.model)
    params = with_constants(model, problem.named(theta))
    return _omega(model, params, series, model.summarize(series))


def _omegas(problem: Problem, cpu: bool, batch: Series, theta: Array) -> tuple[Array]:
    """Return ``_omega_at`` for each series of a batch, of shape (series,)."""
    return (_for_each(lambda *one: _omega_at(problem, *one), cpu, batch, theta),)


def _target_terms(
    problem: Problem, cpu: bool, batch: Series, theta: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient of the target's restriction, the covariance of S with M, and var M.

    Their shapes are (series, k), (series, k) and (series,).
    """
    model = cast(LinearVarianceModel, problem.model)

    def one(series: Series, theta: Array) -> tuple[Array, Array, Array]:
        summary, used = model.summarize(series), series.used(0)[model.skip :]
        weight = used * (1.0 if series.rows.weight is None else series.rows.weight[model.skip :])

        def terms(theta: Array) -> tuple[Array, Output]:
            output = run_filter(model, problem.named(theta), series, summary)[1]
            return output.loglik, output

        scores, (_, resid, variance) = jax.jacfwd(terms, has_aux=True)(theta)
        params = with_constants(model, problem.named(theta))
        level = model.mean_square(params, series)
        share = model.distribution.negative_share(params) if model.o else 0.0
        m = (1 - model.persistence(params) + model.total(params, "alpha")) * (resid**2 - variance)
        m += model.total(params, "gamma") * (jnp.minimum(resid, 0) ** 2 - share * variance)
        m = jnp.where(used, m, 0.0) / weight.sum()

        def restriction(theta: Array) -> Array:
            params = with_constants(model, problem.named(theta))
            constant = params["omega"] + model.variance_x_term(params, summary.regressor_means)
            return constant - level * (1 - model.persistence(params))

        return jax.jacfwd(restriction)(theta), (m[:, None] * scores).sum(0), (weight * m**2).sum()

    return _for_each(one, cpu, batch, theta)


def _for_each(
    function: Callable[[Series, Array], Result], cpu: bool, batch: Series, theta: Array
) -> Result:
    """Apply a function of one series and its parameters along a batch."""
    return native(jax.vmap(function), batch, theta, cpu=cpu)
