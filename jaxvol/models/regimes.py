"""The parameters of a Markov-switching model: their names, starts, constraints and order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Regressors, Series
from jaxvol.models.base import (
    Model,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    with_constants_if_read,
)
from jaxvol.models.markov_chain import Transitions
from jaxvol.models.parameter import entries_of
from jaxvol.models.variance import VarianceModel

# A regime in which the chain is expected to spend fewer observations cannot be estimated.
_FEWEST_VISITS = 10
_MOST_PERSISTENCE = 0.99999


class _Start(NamedTuple):
    """A starting point. Each field has a value for the calmest regime and one for the wildest.

    Attributes
    ----------
    shape
        Which of its own starting points the regime's model takes, by position.
    variance
        The regime's long-run variance, for data of unit variance.
    leaving
        The probability of leaving the regime.
    """

    shape: tuple[int, int]
    variance: tuple[float, float]
    leaving: tuple[float, float]


# Maxima come in kinds: long spells, single wild days, and regimes that differ in their dynamics
# alone. After the first two, each start was chosen for the maxima that it adds on real series.
_STARTS = (
    _Start((0, 0), (0.5, 2.0), (0.01, 0.02)),
    _Start((1, 3), (0.5, 2.5), (0.01, 0.03)),
    _Start((5, 0), (0.1, 4.0), (0.03, 0.9)),
    _Start((2, 1), (0.8, 1.2), (0.002, 0.001)),
    _Start((0, 0), (0.8, 1.2), (0.1, 0.1)),
    _Start((5, 0), (0.8, 4.0), (0.03, 0.9)),
    _Start((0, 2), (0.8, 4.0), (0.002, 0.002)),
    _Start((5, 4), (0.8, 1.2), (0.9, 0.9)),
    _Start((5, 0), (0.3, 4.0), (0.005, 0.02)),
    _Start((5, 5), (0.5, 8.0), (0.01, 0.01)),
    _Start((3, 0), (0.3, 2.0), (0.1, 0.9)),
    _Start((4, 0), (0.8, 8.0), (0.02, 0.1)),
    _Start((1, 2), (0.3, 4.0), (0.1, 0.6)),
    _Start((4, 1), (0.3, 1.5), (0.2, 0.05)),
    _Start((3, 5), (0.5, 4.0), (0.1, 0.1)),
    _Start((5, 1), (0.1, 1.2), (0.9, 0.3)),
)


class Regimes(Model):
    """The part of ``MarkovSwitching`` that gives each of its ``regimes`` a copy of ``model``."""

    if TYPE_CHECKING:

        @property
        def model(self) -> VarianceModel: ...
        @property
        def regimes(self) -> int: ...

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return (
            *self.model.mean_equation.parameters(regressors.mean),
            *(replace(p, name=prefix + p.name) for prefix in self._prefixes for p in self._own),
            *(Parameter(move_name(i, j), 0.0, 1.0, margin=1e-8) for i, j in self._pairs),
        )

    @property
    def _own(self) -> tuple[Parameter, ...]:
        """The parameters of which each regime has its own."""
        return (*self.model.variance_parameters(), *self.model.distribution.parameters)

    @property
    def _prefixes(self) -> list[str]:
        return [f"regime{k}." for k in range(1, self.regimes + 1)]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        """The moves from one regime to another, counted from 0."""
        return list(permutations(range(self.regimes), 2))

    def _by_regime(self, params: Params) -> list[Params]:
        """Split the parameters and constants into those that each regime's model receives."""
        shared = {name: x for name, x in params.items() if not name.startswith("regime")}
        return [
            shared | {n.removeprefix(prefix): x for n, x in params.items() if n.startswith(prefix)}
            for prefix in self._prefixes
        ]

    def _numbered(self, each: Sequence[Params]) -> dict[str, Array]:
        """Join one dict for each regime, under the regimes' prefixes."""
        pairs = zip(self._prefixes, each, strict=True)
        return {prefix + name: x for prefix, own in pairs for name, x in own.items()}

    def _moves(self, params: Params) -> Transitions:
        """Build the transition matrix."""
        rows = []
        for i in range(self.regimes):
            row = [params[move_name(i, j)] for j in range(self.regimes) if j != i]
            rows.append([*row[:i], 1 - sum(row[1:], row[0]), *row[i:]])
        return rows

    def summarize(self, series: Series) -> SampleStatistics:
        return self.model.summarize(series)

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        shapes, starts = self.model.candidates(summary), []
        for start in _STARTS:
            point = dict(shapes[0])
            for k, prefix in enumerate(self._prefixes):
                place = k / (self.regimes - 1)
                variance, leaving = (a ** (1 - place) * b**place for a, b in start[1:])
                shape = shapes[start.shape[place > 0.5] % len(shapes)]
                own = self._rescaled(shape, np.sqrt(variance))  # type: ignore[arg-type]
                point |= {prefix + p.name: own[p.name] for p in self._own}
                others = [j for j in range(self.regimes) if j != k]
                point |= {move_name(k, j): leaving / len(others) for j in others}
            starts.append(point)
        return starts

    @property
    def has_rival_maxima(self) -> bool:
        return True

    def constants(self, params: Params) -> dict[str, Array]:
        return self._numbered([self.model.constants(own) for own in self._by_regime(params)])

    def constraints(self, params: Params) -> dict[str, Array]:
        limits = self.model.mean_equation.constraints(params)
        for k, own in enumerate(self._by_regime(params), 1):
            found = self._limited.constraints(own).items()
            limits |= {f"{label} in regime {k}": x for label, x in found if label not in limits}
        if self.regimes > 2:
            rows = enumerate(self._moves(params))
            limits |= {f"{move_name(k, k)} >= 0": row[k] for k, row in rows}
        return limits

    @property
    def _limited(self) -> VarianceModel:
        """The regimes' model, with a limit that keeps a start at the long-run variance finite.

        One regime's variance can go to infinity at little cost, since the others take its place.
        """
        model = self.model
        if model.presample != "unconditional" or (model.max_persistence or 1) < _MOST_PERSISTENCE:
            return model
        return replace(model, max_persistence=_MOST_PERSISTENCE)

    def equalities(self, params: Params) -> dict[str, Array]:
        return {
            f"{label} in regime {k}": x
            for k, own in enumerate(self._by_regime(params), 1)
            for label, x in self.model.equalities(own).items()
        }

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        each = [self.model.rescale(own, factor) for own in self._by_regime(params)]
        shared = {name: x for name, x in each[0].items() if name in params}
        return shared | self._numbered(each)

    def _rescaled(self, params: Params, factor: Array) -> dict[str, Array]:
        return with_constants_if_read(self.model, params, lambda x: self.model.rescale(x, factor))

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        return self.model.kinks(regressors)

    def invertibility_bounds(self) -> tuple[str, ...]:
        return tuple(x + name for x in self._prefixes for name in self.model.invertibility_bounds())

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        """Tell whether a regime's variance stays next to nothing, or falls to that after a tie."""
        model, floor, found = self.model, 1e-4 * summary.scale**2, jnp.zeros((), bool)
        for own in self._by_regime(params):
            level, (news_lags, level_lags) = model.to_level(own, floor), model.lag_counts
            up, down = (model.news(own, x * summary.scale, level) for x in (1, -1))
            news = jax.tree.map(lambda a, b: (a + b) / 2, up, down)
            coming = model.step(own, (news,) * news_lags, (level,) * level_lags)
            found |= model.collapsed(own, summary, lowest_variance)
            found |= model.to_variance(own, coming) < 0.999 * floor
            level = model.to_level(own, summary.scale**2)
            news = model.news(own, 0 * summary.scale, level)
            coming = model.step(own, (news,) * news_lags, (level,) * level_lags)
            found |= (summary.zeros > 0) & (model.to_variance(own, coming) < floor)
        return found

    def relabelling(self, params: Params) -> Array:
        model, count = self.model, self.regimes
        levels = []
        for own in self._by_regime(params):
            # Integrated regimes are ordered by their intercepts.
            gap = jnp.maximum(1 - model.persistence(own), 1e-9)
            levels.append(model.to_variance(own, model.intercept(own) / gap))
        order, size = jnp.argsort(jnp.stack(levels), stable=True), len(entries_of(self._own))
        regressors = [name for name in params if name.startswith("mean[")]
        first = len(model.mean_equation.parameters(regressors))
        places = np.zeros((count, count), int)
        places[*np.transpose(self._pairs)] = first + count * size + np.arange(len(self._pairs))
        origins, ends = order[np.transpose(self._pairs)]
        blocks = first + size * order[:, None] + np.arange(size)
        return jnp.concatenate(
            [jnp.arange(first), blocks.ravel(), jnp.asarray(places)[origins, ends]]
        )

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        each = cast("list[Mapping[str, float]]", self._by_regime(cast(Params, params)))
        pairs = zip(self._prefixes, each, strict=True)
        return tuple(
            prefix + name for prefix, own in pairs for name in self.model.unidentified(own)
        )

    def doubts(self, params: Mapping[str, float], nobs: int) -> tuple[str, ...]:
        moves = np.array(self._moves(cast(Params, params)), float)
        shares = np.linalg.lstsq((moves - np.eye(self.regimes) + 1).T, np.ones(self.regimes))[0]
        return tuple(
            f"Regime {k} is all but never visited: the chain is expected to spend "
            f"{max(share, 0) * nobs:.1f} of the {nobs:,} observations there. So its parameters "
            "mean little, and their intervals do not hold. Try fewer regimes, or heavier tails."
            for k, share in enumerate(shares, 1)
            if share * nobs < _FEWEST_VISITS
        )


def move_name(origin: int, end: int) -> str:
    """Name the probability of moving between two regimes that are counted from 0."""
    return f"p[{origin + 1},{end + 1}]"
