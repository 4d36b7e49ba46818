"""Run the chains: set up the density, start near its modes, warm up, and collect the draws.

This is the host's side of sampling, which calls the compiled ``kernels``. ``density`` explains the
three ways to write a point: theta and x, of length k, and a position, of length d.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.bayes import kernels, modes
from jaxvol.bayes.density import Density, DensityData, DensityStructure
from jaxvol.bayes.kernels import SEGMENT, Trace, Tuning
from jaxvol.bayes.ordering import LOWER, UPPER, order_parameters
from jaxvol.bayes.priors import Prior
from jaxvol.bayes.sampler_arguments import SamplerOptions
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.likelihood import relabelling
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.passes import has_large_state
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.programs import Program, call, to_device, to_numpy
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings
from jaxvol.stats import chains

# The windows of the warm-up: each one's share of it, and whether its draws update the covariance.
_WINDOWS = ((0.15, False), (0.25, True), (0.4, True), (0.2, False))
# In that update, the previous covariance counts as so many draws.
_PREVIOUS_DRAWS = 20
# So many draws are converted to the user's units in one call.
_BLOCK = 500

_LIBRARIES = ("blackjax", "numpyro")
_initial_states = Program(
    kernels.initial_states, static=1, effort=Effort.SOME, libraries=_LIBRARIES
)
_to_parameters = Program(kernels.to_parameters, static=1, effort=Effort.SOME, libraries=_LIBRARIES)
_small_program = partial(Program, static=1, effort=Effort.LEAST, libraries=_LIBRARIES)


class SampledChains(NamedTuple):
    """The draws for one number of clones, without the warm-up.

    Attributes
    ----------
    clones, sampler
        K, and the sampler's name.
    theta
        The parameters in the user's units, of shape (chains, draws, k).
    loglik
        The log-likelihood of one copy of the data, of shape (chains, draws).
    divergent
        Whether each transition diverged, of shape (chains, draws).
    sampled
        The indices of the parameters that are neither fixed nor determined by an equality.
    crowded_bounds
        The labels of the bounds and constraints at which the draws pile up.
    """

    clones: int
    sampler: str
    theta: Floats
    loglik: Floats
    divergent: Bools
    sampled: list[int]
    crowded_bounds: list[str]


@dataclass(frozen=True)
class ChainSampler:
    """A density and a sampler's options, ready to be run for any number of clones.

    Attributes
    ----------
    structure, data
        The density, for one clone.
    candidates
        The unbounded positions from which to search for modes, of shape (n, d).
    weight
        The observations' total weight.
    options
        How to sample.
    large_state
        Whether the model's state holds a large array.
    """

    structure: DensityStructure
    data: DensityData
    candidates: Floats
    weight: float
    options: SamplerOptions
    large_state: bool

    def run(self, clones: int, advance: Callable[[int], None]) -> SampledChains:
        """Warm up and draw, and tell ``advance`` of each number of transitions that is done.

        The draws depend on the seed and on ``clones``, and on no other run.
        """
        options, structure = self.options, self.structure
        data = self.data._replace(clones=np.float64(clones))
        random = np.random.default_rng([options.seed, clones])
        positions, covariance = self._starting_positions(data, clones, random)
        states = _initial_states(structure, data, positions)
        effort = Effort.FULL if self.large_state else Effort.MOST
        transitions = Program(kernels.advance, static=1, effort=effort, libraries=_LIBRARIES)

        def run_window(length: int, tuning: Tuning) -> tuple[Tuning, Trace]:
            """Move the chains on. The trace's leading axes are (chains, length)."""
            nonlocal states
            parts = []
            for count in np.diff([*range(0, length, SEGMENT), length]):
                seed = random.integers(2**63)
                states, tuning, part = transitions(structure, data, states, tuning, seed, count)
                parts.append(to_numpy(part))
                advance(int(count))
            joined = jax.tree.map(lambda *x: np.concatenate(x)[:length].swapaxes(0, 1), *parts)
            return to_numpy(tuning), joined

        tuning = _restart_tuning(covariance, 0.0, options.target_acceptance)
        ends = np.round(options.warmup * np.cumsum([0, *(share for share, _ in _WINDOWS)]))
        for length, (_, updates) in zip(np.diff(ends).astype(int), _WINDOWS, strict=True):
            tuning, trace = run_window(length, tuning)
            if updates:
                covariance = _pooled_covariance(trace.position, tuning.covariance)
                log_step_size = float(tuning.step_size.log_step_size_avg)
                tuning = _restart_tuning(covariance, log_step_size, options.target_acceptance)
        _, trace = run_window(options.draws, tuning._replace(adapting=as_operand(np.False_)))
        return self._collect(clones, trace)

    def _starting_positions(
        self, data: DensityData, clones: int, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return each chain's first position, of shape (chains, d), and a covariance (d, d)."""
        # The search for modes is always on the real line, whichever sampler follows it.
        unbounded = replace(self.structure, unbounded=True)
        width = self.options.chains

        def evaluate(positions: Floats) -> tuple[Floats, Floats]:
            # The compiled density takes one position for each chain, and no other number.
            states = [_initial_states(unbounded, data, x) for x in _in_blocks(positions, width)]
            values = np.concatenate([state.logdensity for state in states])
            gradients = np.concatenate([state.logdensity_grad for state in states])
            return values[: len(positions)], gradients[: len(positions)]

        positions, covariance = modes.starting_positions(
            evaluate, self.candidates, clones * self.weight, width, random, mirrored=self._may_swap
        )
        if not self.structure.unbounded:
            positions, covariance = to_numpy(
                _small_program(_bounded_positions)(unbounded, data, positions, covariance)
            )
        return positions, covariance

    @property
    def _may_swap(self) -> bool:
        """Whether the model has parts that can swap places, and no prior that tells them apart."""
        has_priors = any(free.prior for free in self.structure.free)
        return relabelling.may_swap(self.structure.problem) and not has_priors

    def _collect(self, clones: int, trace: Trace) -> SampledChains:
        """Convert the draws to the user's units, and find the bounds at which they pile up."""
        count, draws, size = trace.position.shape
        rows = np.reshape(trace.position, (-1, size))
        parts = [_to_parameters(self.structure, self.data, x) for x in _in_blocks(rows, _BLOCK)]

        def joined(*blocks: Floats) -> Floats:
            return np.concatenate(blocks)[: len(rows)].reshape(count, draws, *blocks[0].shape[1:])

        theta, log_prior, joint_slacks = jax.tree.map(joined, *parts)
        if self._may_swap:
            flat = theta.reshape(len(rows), -1)
            orders = relabelling.orders_of(
                self.structure.problem, to_numpy(self.data.settings), flat
            )
            theta = np.take_along_axis(flat, orders, axis=1).reshape(theta.shape)
        slacks = self._bound_slacks(theta) | joint_slacks
        return SampledChains(
            clones=clones,
            sampler=self.options.sampler,
            theta=theta,
            loglik=(trace.logdensity - log_prior) / clones,
            divergent=np.asarray(trace.divergent),
            sampled=self.structure.sampled,
            crowded_bounds=[label for label, slack in slacks.items() if chains.piles_up(slack)],
        )

    def _bound_slacks(self, theta: Floats) -> dict[str, Floats]:
        """Return every draw's distance from each end of a range, of shape (chains, draws).

        The labels say whether it is the user's prior that sets the end.
        """
        problem, settings = self.structure.problem, self.data.settings
        lower, upper = np.asarray(settings.lower), np.asarray(settings.upper)
        slacks = {}
        for free in self.structure.free:
            j, prior = free.index_in_theta, free.prior
            name, parameter = problem.names[j], problem.parameters[j]
            for side, relation, end, natural_end, slack in (
                (LOWER, ">=", float(lower[j]), parameter.lower, theta[..., j] - lower[j]),
                (UPPER, "<=", float(upper[j]), parameter.upper, upper[j] - theta[..., j]),
            ):
                ends_prior = prior and not prior.depends_on and prior.support[side] == end
                whose = "the prior's" if ends_prior and end != natural_end else "the"
                slacks[f"{whose} bound {name} {relation} {end:g}"] = slack
        return slacks


def prepare(batch: Batch, priors: Mapping[int, Prior], options: SamplerOptions) -> ChainSampler:
    """Set up the density of a batch of one series. The caller must have switched on float64."""
    problem, plan = batch.problem, batch.single_plan
    settings = _within_priors(problem, batch.estimator.settings, priors)
    padded = batch.pad(range(1), 1, plan.capacity)
    series = padded.series
    summary, box, starts, large_state = call(
        _summary_and_starts, problem.likelihood, settings, series, static=1
    )
    free = order_parameters(problem, settings, summary, box, priors)
    structure = DensityStructure(problem, free, on_cpu())
    if not structure.sampled:
        raise InputError("No parameter is left to sample. Fix fewer.")
    copies = jax.tree.map(lambda x: np.repeat(x, options.chains, axis=0), series)
    summaries = jax.tree.map(lambda x: np.full((options.chains, *x.shape), x), summary)
    data = to_device(
        DensityData(settings, lanes.series_last(copies), summaries, starts[0], np.float64(1))
    )
    candidates = np.asarray(_small_program(_unbounded_positions)(structure, data, starts))
    weight = padded.length[0] if padded.weight is None else padded.weight.sum()
    return ChainSampler(
        structure=replace(structure, unbounded=options.sampler == "nuts"),
        data=data,
        candidates=np.unique(candidates, axis=0),
        weight=float(weight),
        options=options,
        large_state=bool(large_state),
    )


def _within_priors(problem: Problem, settings: Settings, priors: Mapping[int, Prior]) -> Settings:
    """Cut the parameters' ranges to the supports of their priors.

    A parameter that has a prior, or that one reads, is marked as narrowed. Its coordinate is then
    a function of that parameter alone, so that a prior in the user's units keeps its shape.
    """
    lower, upper = np.array(settings.lower), np.array(settings.upper)
    narrowed = np.array(settings.narrowed)
    for j, prior in priors.items():
        name = problem.names[j]
        if lower[j] == upper[j]:
            raise InputError(f"{name} is fixed, so its prior has no effect. Leave one of them out.")
        narrowed[[j, *prior.depends_on]] = True
        if not prior.depends_on:
            prior_lower, prior_upper = prior.support
            low, high = max(lower[j], prior_lower), min(upper[j], prior_upper)
            if not low < high:
                raise InputError(
                    f"priors[{name!r}] lies between {prior_lower:g} and {prior_upper:g}, "
                    f"outside the parameter's range of {lower[j]:g} to {upper[j]:g}."
                )
            lower[j], upper[j] = low, high
    return settings._replace(
        lower=as_operand(lower), upper=as_operand(upper), narrowed=as_operand(narrowed)
    )


def _summary_and_starts(
    problem: Problem, settings: Settings, batch: Series
) -> tuple[SampleStatistics, Array, Array, bool]:
    """Compute what setting up a density needs from a ``batch`` of shape (1, time).

    Returns
    -------
    summary : SampleStatistics
        The statistics of the series.
    box : array of shape (2, k)
        The lower and the upper ends of x.
    starts : array of shape (n, k)
        The model's starting points as x, with the user's starting values wherever they are given.
    large_state : bool
        Whether the model's state holds a large array.
    """
    summary = problem.model.summarize(jax.tree.map(lambda x: x[0], batch))
    coordinates = Coordinates(problem, settings, summary)

    def place(values: Array) -> Array:
        theta = coordinates.rescale(values, summary.scale)
        theta = jnp.where(jnp.isnan(settings.start), theta, settings.start)
        return jnp.clip(coordinates.from_params(theta), *coordinates.box())

    starts = jax.vmap(place)(coordinates.starts())
    in_lane = jax.tree.map(lambda x: x[..., None], summary)
    large_state = has_large_state(problem, starts.T, lanes.series_last(batch), in_lane)
    return summary, jnp.stack(coordinates.box()), starts, large_state


def _unbounded_positions(structure: DensityStructure, data: DensityData, starts: Array) -> Array:
    """Convert points x, of shape (n, k), to positions on the real line, of shape (n, d)."""
    return jax.vmap(Density(structure, data).unbounded_position)(starts)


def _bounded_positions(
    structure: DensityStructure, data: DensityData, positions: Array, covariance: Array
) -> tuple[Array, Array]:
    """Convert positions on the real line, of shape (chains, d), to the sampled entries of x.

    Their ``covariance``, of shape (d, d), is converted by the delta method at the first of them.
    """
    density = Density(structure, data)

    def convert(position: Array) -> Array:
        x, _ = density.coordinates_of(position)
        return x[jnp.array(structure.sampled)]

    jacobian = jax.jacfwd(convert)(positions[0])
    return jax.vmap(convert)(positions), jacobian @ covariance @ jacobian.T


def _in_blocks(rows: Floats, size: int) -> Floats:
    """Cut ``rows`` (n, d) into blocks (blocks, size, d), and fill the last with the first rows."""
    return np.resize(rows, (math.ceil(len(rows) / size), size, rows.shape[1]))


def _restart_tuning(covariance: Floats, log_step_size: float, target_acceptance: float) -> Tuning:
    """Return a tuning with this covariance, whose adaptation starts afresh from this step size."""
    # All are NumPy values, since weakly typed ones would make the next call compile again.
    step_size = np.exp(np.float64(log_step_size))
    return Tuning(
        covariance=as_operand(np.asarray(covariance)),
        step_size=to_numpy(_small_program(kernels.initial_step_size, static=0)(step_size)),
        target_acceptance=as_operand(np.float64(target_acceptance)),
        adapting=as_operand(np.True_),
    )


def _pooled_covariance(positions: ArrayLike, previous: ArrayLike) -> Floats:
    """Return the covariance within chains, of shape (d, d), shrunk towards the ``previous`` one.

    ``positions`` has shape (chains, draws, d).
    """
    draws = np.asarray(positions)
    rows = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, draws.shape[-1])
    squares = rows.T @ rows + _PREVIOUS_DRAWS * np.asarray(previous)
    return np.asarray(squares / (len(rows) - len(draws) + _PREVIOUS_DRAWS))
