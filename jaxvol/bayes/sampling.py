"""From a model, a series and priors to chains of draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.bayes import kernels, modes
from jaxvol.bayes.density import Density, DensityData, DensityStructure
from jaxvol.bayes.kernels import SEGMENT, Trace, Tuning
from jaxvol.bayes.ordering import arrange
from jaxvol.bayes.priors import Prior
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.passes import has_large_state
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes, xla
from jaxvol.runtime.programs import Program, call, to_device, to_numpy
from jaxvol.solver.settings import Settings
from jaxvol.stats import chains

# Shares of the warm-up, each with whether its draws then set the metric.
_WINDOWS = ((0.15, False), (0.25, True), (0.4, True), (0.2, False))
# How many draws' worth of trust the previous metric keeps.
_MEMORY = 20
# Draws in one call that carries them over to the user's units.
_BLOCK = 500

_LIBRARIES = ("blackjax", "numpyro")
_begin = Program(kernels.begin, static=1, effort=xla.Effort.SOME, libraries=_LIBRARIES)
_locate = Program(kernels.locate, static=1, effort=xla.Effort.SOME, libraries=_LIBRARIES)
_small = partial(Program, static=1, effort=xla.Effort.LEAST, libraries=_LIBRARIES)


class SamplerOptions(NamedTuple):
    """How to sample. ``draws`` and ``warmup`` are for each chain."""

    sampler: str
    chains: int
    draws: int
    warmup: int
    acceptance: float
    seed: int


class SampledChains(NamedTuple):
    """The chains for one number of clones. Arrays have the chain first, and then the draw.

    Attributes:
        sampled: The parameters that are neither fixed nor determined by an equality.
        crowded_bounds: The bounds and constraints at which the draws pile up.
    """

    clones: int
    sampler: str
    theta: Floats
    loglik: Floats
    divergent: Any
    sampled: list[int]
    crowded_bounds: list[str]


@dataclass(frozen=True)
class ChainSampler:
    """Everything that the runs at different numbers of clones share.

    Attributes:
        candidates: Starting points, as unbounded positions.
        weight: The observations' total weight.
        large_state: Whether the model's state holds a large array.
    """

    target: DensityStructure
    inputs: DensityData
    candidates: Floats
    weight: float
    effort: SamplerOptions
    large_state: bool

    def run(self, clones: int, advance: Callable[[int], None]) -> SampledChains:
        """The draws. They depend on the seed and on no other run."""
        effort, target = self.effort, self.target
        inputs = self.inputs._replace(clones=np.float64(clones))
        random = np.random.default_rng([effort.seed, clones])
        positions, covariance = modes.starts(
            partial(self._probe, inputs),
            self.candidates,
            clones * self.weight,
            effort.chains,
            random,
        )
        if not target.real:
            positions, covariance = to_numpy(
                _small(_bounded)(self._unbounded, inputs, positions, covariance)
            )
        states = _begin(target, inputs, positions)
        level = xla.Effort.FULL if self.large_state else xla.Effort.MOST
        transitions = Program(kernels.advance, static=1, effort=level, libraries=_LIBRARIES)

        def window(length: int, tuning: Tuning) -> tuple[Tuning, Trace]:
            nonlocal states
            parts = []
            for count in np.diff([*range(0, length, SEGMENT), length]):
                seed = random.integers(2**63)
                states, tuning, part = transitions(target, inputs, states, tuning, seed, count)
                parts.append(to_numpy(part))
                advance(int(count))
            joined = jax.tree.map(lambda *x: np.concatenate(x)[:length].swapaxes(0, 1), *parts)
            return to_numpy(tuning), joined

        tuning = _restarted(covariance, 0.0, effort.acceptance)
        ends = np.round(effort.warmup * np.cumsum([0, *(share for share, _ in _WINDOWS)]))
        for length, (_, learns) in zip(np.diff(ends).astype(int), _WINDOWS, strict=True):
            tuning, trace = window(length, tuning)
            if learns:
                covariance = _pooled(trace.position, tuning.covariance)
                tuning = _restarted(
                    covariance, tuning.averaging.log_step_size_avg, effort.acceptance
                )
        trace = window(effort.draws, tuning._replace(adapting=np.False_))[1]
        theta, log_prior, rooms = self._located(trace.position)
        rooms = self._rooms(theta) | rooms
        crowded = [label for label, room in rooms.items() if chains.piles_up(room)]
        arrays = theta, (trace.logdensity - log_prior) / clones, trace.divergent
        return SampledChains(clones, effort.sampler, *arrays, target.sampled, crowded)

    def _located(self, positions: Floats) -> Any:
        """``kernels.locate`` for each chain and draw, in blocks of one size."""
        rows = positions.reshape(-1, positions.shape[-1])
        blocks = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK, rows.shape[1]))
        parts = [_locate(self.target, self.inputs, block) for block in blocks]

        def joined(*x: Any) -> Floats:
            return np.concatenate(x)[: len(rows)].reshape(*positions.shape[:2], *x[0].shape[1:])

        return jax.tree.map(joined, *parts)

    def _rooms(self, theta: Floats) -> dict[str, Floats]:
        """Every draw's distance from each bound, by a label that says whose bound it is."""
        problem, rooms = self.target.problem, {}
        names, parameters = problem.names, problem.parameters
        for j, prior, *_ in self.target.slots:
            for side, (sign, relation) in enumerate(((1, ">="), (-1, "<="))):
                end = float(np.asarray(self.inputs.settings[side])[j])
                own = (parameters[j].lower, parameters[j].upper)[side]
                is_priors = prior and not prior.needs and prior.ends[side] == end != own
                whose = "the prior's" if is_priors else "the"
                rooms[f"{whose} bound {names[j]} {relation} {end:g}"] = sign * (theta[..., j] - end)
        return rooms

    @property
    def _unbounded(self) -> DensityStructure:
        return replace(self.target, real=True)

    def _probe(self, inputs: DensityData, positions: Floats) -> tuple[Floats, Floats]:
        width = self.effort.chains
        blocks = np.resize(positions, (-(-len(positions) // width), width, positions.shape[1]))
        states = [_begin(self._unbounded, inputs, block) for block in blocks]
        values = np.concatenate([state.logdensity for state in states])
        gradients = np.concatenate([state.logdensity_grad for state in states])
        return values[: len(positions)], gradients[: len(positions)]


def prepare(batch: Batch, priors: Mapping[int, Prior], effort: SamplerOptions) -> ChainSampler:
    """Set up the density of a batch of one series. The caller provides float64."""
    problem, plan = batch.problem, batch.single_plan
    settings = _within_priors(problem, batch.estimator.settings, priors)
    packed = batch.pad(range(1), 1, plan.capacity)
    series = packed.series
    summary, box, starts, large_state = call(
        _outline, problem.likelihood, settings, series, static=1
    )
    target = DensityStructure(problem, arrange(problem, settings, summary, box, priors), plan.cpu)
    if not target.sampled:
        raise InputError("No parameter is left to sample. Fix fewer.")
    copies = jax.tree.map(lambda x: np.repeat(x, effort.chains, axis=0), series)
    summaries = jax.tree.map(lambda x: np.full((effort.chains, *x.shape), x), summary)
    inputs = DensityData(settings, lanes.series_last(copies), summaries, starts[0], np.float64(1))
    inputs = to_device(inputs)
    candidates = np.unique(np.asarray(_small(_real_positions)(target, inputs, starts)), axis=0)
    weight = packed.length[0] if packed.weight is None else packed.weight.sum()
    target = replace(target, real=effort.sampler == "nuts")
    return ChainSampler(target, inputs, candidates, float(weight), effort, bool(large_state))


def _within_priors(problem: Problem, settings: Settings, priors: Mapping[int, Prior]) -> Settings:
    """Ranges cut to the priors' supports, with all that a prior reads kept in the user's units."""
    lower, upper, narrowed = (np.array(x) for x in settings[:3])
    for j, prior in priors.items():
        name = problem.names[j]
        if lower[j] == upper[j]:
            raise InputError(f"{name} is fixed, so its prior has no effect. Leave one of them out.")
        narrowed[[j, *prior.needs]] = True
        if not prior.needs:
            low, high = max(lower[j], prior.ends[0]), min(upper[j], prior.ends[1])
            if not low < high:
                raise InputError(
                    f"priors[{name!r}] lies between {prior.ends[0]:g} and {prior.ends[1]:g}, "
                    f"outside the parameter's range of {lower[j]:g} to {upper[j]:g}."
                )
            lower[j], upper[j] = low, high
    changes: Any = {"lower": lower, "upper": upper, "narrowed": narrowed}
    return settings._replace(**changes)


def _outline(
    problem: Problem, settings: Settings, batch: Series
) -> tuple[SampleStatistics, Array, Array, bool]:
    """The summary, the ends of the coordinates, starting points, and whether the state is large.

    The starting points are the user's, if given.
    """
    summary = problem.model.summarize(jax.tree.map(lambda x: x[0], batch))
    coordinates = Coordinates(problem, settings, summary)

    def place(values: Array) -> Array:
        theta = coordinates.rescale(values, summary.scale)
        theta = jnp.where(jnp.isnan(settings.start), theta, settings.start)
        return jnp.clip(coordinates.from_params(theta), *coordinates.box())

    starts = jax.vmap(place)(coordinates.starts())
    in_lane = jax.tree.map(lambda x: x[..., None], summary)
    large = has_large_state(problem, starts.T, lanes.series_last(batch), in_lane)
    return summary, jnp.stack(coordinates.box()), starts, large


def _real_positions(target: DensityStructure, inputs: DensityData, starts: Array) -> Array:
    return jax.vmap(Density(target, inputs).real_position)(starts)


def _bounded(
    target: DensityStructure, inputs: DensityData, positions: Array, covariance: Array
) -> tuple[Array, Array]:
    """Unbounded positions and their covariance, carried over to the free part of x."""
    density = Density(target, inputs)

    def carry(position: Array) -> Array:
        return density.coordinates_of(position)[0][jnp.array(target.sampled)]

    jacobian = jax.jacfwd(carry)(positions[0])
    return jax.vmap(carry)(positions), jacobian @ covariance @ jacobian.T


def _restarted(covariance: Any, log_step_size: Any, acceptance: float) -> Tuning:
    # In NumPy arrays, since weakly typed entries would make the next call compile again.
    state = to_numpy(_small(kernels.first_average, static=0)(np.exp(np.float64(log_step_size))))
    return Tuning(np.asarray(covariance), state, np.float64(acceptance), np.True_)


def _pooled(positions: Floats, previous: Floats) -> Floats:
    """The covariance within chains, shrunk towards the previous one."""
    rows = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, positions.shape[-1])
    return np.asarray((rows.T @ rows + _MEMORY * previous) / (len(rows) - len(positions) + _MEMORY))
