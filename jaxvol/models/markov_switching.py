"""Markov-switching GARCH: several variance equations, of which a hidden chain picks one a row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError, shown
from jaxvol.models import markov_chain, time_scan
from jaxvol.models.base import (
    Output,
    Params,
    SampleStatistics,
    Scalar,
    State,
    changes_equation,
    fields_repr,
)
from jaxvol.models.component_garch import ComponentGARCH
from jaxvol.models.derivatives import without_derivative
from jaxvol.models.garch import GARCH, LinearVarianceModel
from jaxvol.models.harch import HARCH
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.markov_chain import Probabilities, weighted
from jaxvol.models.regimes import Regimes, move_name
from jaxvol.models.variance import VarianceModel

_MOST_REGIMES = 5
_SQUARINGS = 36


class _Chain(NamedTuple):
    """The state of each regime's own filter, and the probabilities of the coming regime."""

    regimes: tuple[State, ...]
    probabilities: Probabilities


class _Expected(NamedTuple):
    """For each coming regime, the expected states of all regimes given it; and its probability."""

    states: tuple[tuple[State, ...], ...]
    probabilities: Probabilities


class _Generated(NamedTuple):
    """The state of a simulation, with the number of the latest regime."""

    chain: _Chain
    regime: Array


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class MarkovSwitching(Regimes):
    """Haas, Mittnik and Paolella's mixture of GARCH models, with a hidden Markov chain s[t].

    Each regime k has its own variance h[k, t], which ``model``'s equation moves on with every
    shock, whatever the regime. The shock is the return less its conditional mean, and

        e[t] = √(h[s[t], t]) z[t],    Pr(s[t] = j | s[t-1] = i) = p[i,j]

    The regimes share the mean. Their own parameters, with those of their error distribution, are
    ``regime1.omega`` and so on. The probability of staying is one less those of leaving.

    A fit numbers the regimes by their long-run variance, lowest first, unless ``fixed``, ``bounds``
    or ``constraints`` tell them apart. It has their ``regime_probabilities``, which are smoothed,
    and their ``filtered_regime_probabilities``. Its ``components`` has these with the predicted
    probabilities and each h. The likelihood has several maxima, and grows without limit where a
    regime shrinks onto tied returns, so the fit is the best other maximum from many starts.

    A simulation's ``regime`` has s, and its ``variance`` that regime's h. A step of its ``shocks``
    is an error z for each regime, and then a number between 0 and 1 that picks the regime.

    Parameters
    ----------
    model : VarianceModel, default GARCH(mean="zero")
        The model of each regime, such as ``GJR(mean="zero", dist="t")``. Its limit on the
        persistence holds in each. With ``presample="unconditional"`` the first observation only
        starts the variances, as in the R package MSGARCH.
    regimes : int, default 2
        The number of regimes, from 2 to 5.

    References
    ----------
    Haas, M., Mittnik, S. and Paolella, M. S. (2004). A new approach to Markov-switching GARCH
    models.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.MarkovSwitching(jv.ARCH(mean="zero"))
    >>> model.parameter_names
    ('regime1.omega', 'regime1.alpha[1]', 'regime2.omega', 'regime2.alpha[1]', 'p[1,2]', 'p[2,1]')
    >>> fit = jv.fit(model, jv.to_returns(jv.datasets.dax(), percent=True))
    >>> fit.regime_probabilities.loc["2002-10-01"].round(2).to_dict()
    {1: 0.0, 2: 1.0}
    """

    model: VarianceModel = field(default_factory=lambda: GARCH(mean="zero"))
    regimes: int = 2

    stable_fields: ClassVar[tuple[str, ...]] = ("probabilities",)
    has_predictive_density: ClassVar[bool] = True
    has_spurious_spikes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        model = self.model
        object.__setattr__(
            self, "regimes", checks.integer("regimes", self.regimes, 2, _MOST_REGIMES)
        )
        if (
            not isinstance(model, VarianceModel)
            or isinstance(model, LogModel)
            or model.uses_realized
        ):
            raise InputError(
                "Each regime needs a variance equation in the returns alone, with a likelihood at "
                f"every observation, such as GARCH() or EGARCH(); got {shown(model)}."
            )
        if model.mean_equation.in_mean or getattr(model, "targeting", False):
            raise InputError(
                "The regimes share their mean and their sample, so none can have an in-mean term "
                f"or a target of its own; got {model!r}. Leave that out."
            )

    def __repr__(self) -> str:
        return fields_repr(self)

    # The filter.

    @property
    def skip(self) -> int:
        return self.model.skip + (self.model.presample == "unconditional")

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> _Chain:
        states = tuple(self.model.begin(own, series, summary) for own in self._by_regime(params))
        if self.skip > self.model.skip:
            first = jax.tree.map(lambda column: column[self.model.skip], series.rows)
            states = self._observe_each(params, states, first)[0]
        return _Chain(states, markov_chain.stationary(self._moves(params)))

    def observe(self, params: Params, state: _Chain, row: Row) -> tuple[_Chain, Output]:
        states, outputs = self._observe_each(params, state.regimes, row)
        filtered, loglik = markov_chain.updated(state.probabilities, [x.loglik for x in outputs])
        variance = weighted(state.probabilities, [x.variance for x in outputs])
        coming = _Chain(states, markov_chain.moved_on(filtered, self._moves(params)))
        return coming, Output(loglik, outputs[0].resid, variance)

    def _observe_each(
        self, params: Params, states: tuple[State, ...], row: Row
    ) -> tuple[tuple[State, ...], tuple[Output, ...]]:
        """Run each regime's own filter over one row."""
        pairs = zip(self._by_regime(params), states, strict=True)
        states, outputs = zip(*(self.model.observe(own, x, row) for own, x in pairs), strict=True)
        return states, outputs

    def component_values(self, params: Params, state: _Chain, row: Row) -> dict[str, Array]:
        outputs = self._observe_each(params, state.regimes, row)[1]
        filtered = markov_chain.updated(state.probabilities, [x.loglik for x in outputs])[0]
        each = zip(outputs, state.probabilities, filtered, strict=True)
        return self._numbered(
            [{"variance": x.variance, "predicted": old, "filtered": new} for x, old, new in each]
        )

    def smoothed_components(
        self, params: Params, components: dict[str, Array], is_real: Array
    ) -> dict[str, Array]:
        filtered = tuple(components[prefix + "filtered"] for prefix in self._prefixes)
        smoothed = markov_chain.smoothed(filtered, is_real, self._moves(params))
        return components | self._numbered([{"smoothed": x} for x in smoothed])

    def latent_variances(
        self, params: Params, series: Series, summary: SampleStatistics
    ) -> tuple[Array, Array]:
        def step(state: _Chain, row: Row) -> tuple[_Chain, dict[str, Array]]:
            return self.observe(params, state, row)[0], self.component_values(params, state, row)

        rows, is_real = jax.tree.map(lambda x: x[self.skip :], (series.rows, series.used(0)))
        found = time_scan.scan(step, self.begin(params, series, summary), rows)[1]
        found = self.smoothed_components(params, found, is_real)
        variances, filtered, smoothed = (
            [found[prefix + name] for prefix in self._prefixes]
            for name in ("variance", "filtered", "smoothed")
        )
        return weighted(filtered, variances), weighted(smoothed, variances)

    # Simulation.

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        *keys, last = jax.random.split(key, self.regimes + 1)
        errors = map(self.model.noise, self._by_regime(params), keys, [nobs] * self.regimes)
        return jnp.stack([*errors, jax.random.uniform(last, (nobs,))], axis=1)

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Array:
        *keys, last = jax.random.split(key, self.regimes + 1)
        errors = map(self.model.smooth_noise, self._by_regime(params), keys, [nobs] * self.regimes)
        return jnp.stack([*errors, jax.random.uniform(last, (nobs,))], axis=1)

    @property
    def default_burn(self) -> int:
        return self.model.default_burn

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> State:
        each = self._by_regime(params)
        states = tuple(self.model.begin_simulation(own, first, regressor_means) for own in each)
        return self.simulator_state(_Chain(states, markov_chain.stationary(self._moves(params))))

    def simulator_state(self, state: State) -> State:
        return _Generated(state, jnp.zeros_like(state.probabilities[0]))

    def generate(
        self, params: Params, state: State, row: Row, noise: Array
    ) -> tuple[State, Array, Array]:
        message = (
            "A path of MarkovSwitching jumps as a transition probability changes, so it has no "
            "derivative in one. Hold those fixed."
        )
        names = [move_name(i, j) for i, j in self._pairs]
        moves = self._moves({name: without_derivative(params[name], message) for name in names})
        chosen = markov_chain.drawn(state.chain.probabilities, noise[-1])
        mean, variances = self._predict_each(params, state.chain.regimes, row)
        variance = weighted(chosen, variances)
        y = mean + jnp.sqrt(variance) * weighted(chosen, list(noise[:-1]))
        states = self._observe_each(params, state.chain.regimes, row._replace(y=y))[0]
        number = sum(k * x for k, x in enumerate(chosen, 1)) + 0 * chosen[0]
        return _Generated(_Chain(states, markov_chain.moved_on(chosen, moves)), number), y, variance

    def simulated_beside(self, state: State) -> dict[str, Array]:
        return {"regime": state.regime}

    def _predict_each(
        self, params: Params, states: tuple[State, ...], row: Row
    ) -> tuple[Array, list[Array]]:
        """Compute a row's conditional mean, and its variance in each regime."""
        outputs = self._observe_each(params, states, row._replace(y=jnp.zeros_like(row.y)))[1]
        return -outputs[0].resid, [output.variance for output in outputs]

    # Forecasts and theory, which have formulas if each variance is linear in past squares.

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        return self.model.mean_responses(params, horizon)

    def expected_variances(self, params: Params, state: _Chain, rows: Row) -> Array | None:
        if not self._is_linear:
            return None

        def step(carry: _Expected, row: Row) -> tuple[_Expected, Array]:
            return self._expected_step(params, carry, row)

        return jax.lax.scan(
            step, _Expected((state.regimes,) * self.regimes, state.probabilities), rows
        )[1]

    def persistence(self, params: Params) -> Scalar:
        """Compute the rate at which the expected variances approach their limit."""
        if not self._is_linear:
            return math.nan
        power, rate = self._long_run(params)[0], 0.0
        # The norm of A^n grows like the n-th power of its largest eigenvalue.
        for squarings in range(_SQUARINGS):
            size = jnp.maximum(jnp.abs(power).max(), 1e-30)
            power, rate = (power / size) @ (power / size), rate + jnp.log(size) / 2**squarings
        return jnp.exp(rate)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        return self._long_run(params)[1] if self._is_linear else None

    @property
    def _is_linear(self) -> bool:
        kinds = LinearVarianceModel | ComponentGARCH | HARCH
        return isinstance(self.model, kinds) and not changes_equation(self.model)

    def _expected_step(
        self, params: Params, expected: _Expected, row: Row
    ) -> tuple[_Expected, Array]:
        """Move the expected states on by one row, and compute that row's expected variance.

        All errors with the same means of z² and z² 1(z < 0) give the same expectations, so two
        points take the place of each regime's distribution.
        """
        variances, following = [], []
        for k, (own, states) in enumerate(
            zip(self._by_regime(params), expected.states, strict=True)
        ):
            mean, each = self._predict_each(params, states, row)
            share = self.model.distribution.negative_share(own)
            odds = jnp.sqrt(share / (1 - share))
            outcomes = [
                self._observe_each(params, states, row._replace(y=mean + jnp.sqrt(each[k]) * z))[0]
                for z in (-odds, 1 / odds)
            ]
            variances.append(each[k])
            following.append(_mixed([1 - share, share], outcomes))
        moves, now = self._moves(params), expected.probabilities
        later = markov_chain.moved_on(now, moves)
        states = tuple(
            _mixed([p * row[j] / later[j] for p, row in zip(now, moves, strict=True)], following)
            for j in range(self.regimes)
        )
        return _Expected(states, later), weighted(now, variances)

    def _long_run(self, params: Params) -> tuple[Array, Array]:
        """Return the slope of the expected variances in the last ones, and their mean's limit."""
        chain = self.begin_simulation(params, {}, {}).chain
        row = Row(jnp.zeros_like(chain.probabilities[0]), None, {}, {}, None)
        first = (chain.regimes,) * self.regimes

        def variances_in(states: tuple[tuple[State, ...], ...]) -> list[list[State]]:
            return [[(x.levels, x.news) for x in given] for given in states]

        point, unravel = ravel_pytree(variances_in(first))

        def step(point: Array) -> tuple[Array, Array]:
            states = tuple(
                tuple(
                    x._replace(levels=a, news=b)
                    for x, (a, b) in zip(chain.regimes, own, strict=True)
                )
                for own in unravel(point)
            )
            moved, variance = self._expected_step(
                params, _Expected(states, chain.probabilities), row
            )
            return ravel_pytree(variances_in(moved.states))[0], variance

        slope = jax.jacfwd(lambda x: step(x)[0])(point)
        limit = point + jnp.linalg.solve(jnp.eye(len(point)) - slope, step(point)[0] - point)
        return slope, step(limit)[1]


def _mixed(weights: Sequence[Scalar], trees: Sequence[State]) -> State:
    """Average states, array by array."""
    return jax.tree.map(lambda *arrays: weighted(list(map(jnp.asarray, weights)), arrays), *trees)
