"""The continuous-time GARCH model, observed at irregular times."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError
from jaxvol.models import distributions, means
from jaxvol.models.base import (
    Model,
    Output,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    as_data,
    fields_repr,
)
from jaxvol.models.cogarch_variances import (
    increment_variance,
    long_run_variance,
    reversion_rate,
    variance_after,
)
from jaxvol.models.continuous_time import drift_over, gap_of, summarize_increments
from jaxvol.models.derivatives import without_derivative
from jaxvol.models.distributions import Distribution
from jaxvol.models.elementary import inverse_root, log
from jaxvol.models.lagged import OMEGA_MARGIN
from jaxvol.models.smooth_draws import samples_smoothly, smooth_sample
from jaxvol.models.theory.stationarity import strict_stationarity

# Starting values of (phi, eta − phi), each times the mean gap.
# The usual region comes first, and then the corners where rival maxima lie.
_GRID = ((0.08, 0.02), (0.04, 0.005), (0.2, 0.05), (0.05, 0.3), (0.5, 1.0), (0.003, 0.002))
# Exact simulation takes one step for each jump.
MAX_JUMPS = 1000


class SpotState(NamedTuple):
    """The state: the scalar σ², a variance per unit of time, at the end of the last observation."""

    variance: Array


class _JumpPath(NamedTuple):
    """An exact simulation within a gap: the time to its end, σ², the change in G, and a key."""

    time_left: Array
    variance: Array
    change: Array
    key: Array


@init_explains_keywords
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class COGARCH(Model):
    """The continuous-time GARCH(1,1) model of Klüppelberg, Lindner and Maller.

    A Lévy process L drives both the log price G and its variance:

        dG = σ dL,    dσ² = (beta − eta σ²) dt + phi σ² d[L, L]

    An observation y is the change in G over a gap Δ, which ``fit`` and ``simulate`` take as ``dt``.
    With k = eta − phi, the pseudo-likelihood gives y the variance ρ², and then updates σ²:

        ρ² = (σ² − beta/k) (1 − exp(−kΔ)) / k + beta Δ / k
        next σ² = beta Δ + exp(−eta Δ) (σ² + phi y²)

    The parameters ``beta``, ``eta`` and ``phi`` are not negative, and by default neither is k. The
    persistence exp(−k), the half-life and the long-run variance are in the unit of ``dt``. The
    pseudo-likelihood is inconsistent on paths of the continuous-time process, as every summary
    says, and accurate for the discrete scheme. ``fit(..., method="indirect")`` is consistent for
    the process that ``simulate`` gives, with this ``dist`` and ``jump_rate``.

    Parameters
    ----------
    mean : {"zero", "constant"}, default "zero"
        ``"constant"`` adds a drift of ``mu`` per unit of time.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of y/ρ in the likelihood, and of the jumps or errors in a simulation.
    presample : {"unconditional", "sample", "backcast"} or float, default "unconditional"
        σ² at the start: beta/k; the mean of all squares or a weighted mean of the first ones, over
        the mean gap; or this number.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit. A k below zero needs another
        ``presample`` too, since beta/k is then no variance.
    formula : {"exact", "printed"}, default "exact"
        ``"printed"`` puts exp(kΔ) − 1 in place of 1 − exp(−kΔ) in the likelihood. That is wrong,
        but published estimates rest on it.
    simulation : {"exact", "discrete"}, default "exact"
        ``"exact"`` takes L to be compound Poisson. ``"discrete"`` draws y = σ √Δ z and then updates
        σ² as above.
    jump_rate : float, default 1.0
        The mean number of jumps of the compound Poisson L per unit of time. A simulation allows
        1,000 jumps a gap on average.

    References
    ----------
    Klüppelberg, C., Lindner, A. and Maller, R. (2004). A continuous-time GARCH process driven by a
    Lévy process: stationarity and second-order behaviour.

    Examples
    --------
    >>> import jaxvol as jv
    >>> prices = jv.datasets.dax()
    >>> returns = jv.to_returns(prices, percent=True)
    >>> fit = jv.fit(jv.COGARCH(), returns, dt=jv.time_gaps(prices))
    >>> fit.params.round(3).to_dict()
    {'beta': 0.031, 'eta': 0.074, 'phi': 0.07}
    """

    mean: str = "zero"
    dist: str | Distribution = "normal"
    presample: str | float = "unconditional"
    max_persistence: float | None = 1.0
    formula: str = "exact"
    simulation: str = "exact"
    jump_rate: float = 1.0

    uses_dt: ClassVar[bool] = True
    pseudo_likelihood: ClassVar[bool] = True
    _equation_method_names: ClassVar[tuple[str, ...]] = (
        "observe",
        "generate",
        "follow",
        "_through_jumps",
    )

    def __post_init__(self) -> None:
        if isinstance(self.mean, means.ARMA):
            raise InputError('COGARCH has no lags in its mean. Use mean="zero" or "constant".')
        checks.choice("mean", self.mean, means.BY_NAME)
        checks.choice("formula", self.formula, ("exact", "printed"))
        checks.choice("simulation", self.simulation, ("exact", "discrete"))
        if not isinstance(self.dist, Distribution):
            checks.choice("dist", self.dist, distributions.BY_NAME)
        numbers = ["jump_rate"]
        if self.max_persistence is not None:
            numbers.append("max_persistence")
        if isinstance(self.presample, str):
            checks.choice("presample", self.presample, ("backcast", "sample", "unconditional"))
        else:
            numbers.append("presample")
        for name in numbers:
            object.__setattr__(self, name, checks.number(name, getattr(self, name), positive=True))
        if self.simulation == "discrete" and self.jump_rate != 1:
            raise InputError('jump_rate has no effect with simulation="discrete". Leave it out.')

    def __repr__(self) -> str:
        return fields_repr(self)

    @property
    def distribution(self) -> Distribution:
        """The ``Distribution`` that ``dist`` names or is."""
        dist = self.dist
        return dist if isinstance(dist, Distribution) else distributions.BY_NAME[dist]

    @property
    def error_law(self) -> Distribution:
        return self.distribution

    @property
    def default_burn(self) -> int:
        return super().default_burn if isinstance(self.presample, str) else 0

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return (
            *means.BY_NAME[self.mean].parameters(()),
            Parameter("beta", 0.0, units=2, margin=OMEGA_MARGIN),
            Parameter("eta", 0.0),
            Parameter("phi", 0.0),
            *self.distribution.parameters,
        )

    def constants(self, params: Params) -> dict[str, Array]:
        return self.distribution.constants(params)

    def constraints(self, params: Params) -> dict[str, Array]:
        """Limit the persistence exp(−k) on the log scale, where the limit is linear in k."""
        if self.max_persistence is None:
            return {}
        slack = reversion_rate(params) + jnp.log(as_data(self.max_persistence))
        return {f"persistence <= {self.max_persistence:g}": slack}

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        return strict_stationarity(self)

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        return ("mu",) if self.distribution.kinked and self.mean == "constant" else ()

    def summarize(self, series: Series) -> SampleStatistics:
        """Compute the sample statistics, with the mean gap as the size of ``eta``."""
        span = jnp.where(series.used(0), gap_of(series.rows), 0.0).sum()
        summary, gap = summarize_increments(series, span, has_drift=self.mean == "constant")
        return summary._replace(regressor_sizes={"mu": gap, "beta": gap**2, "eta": gap, "phi": gap})

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        gap, drift = summary.regressor_sizes["eta"], summary.least_squares.get("mu", 0.0)
        shared: dict[str, Scalar] = {"mu": drift / summary.scale, **self.distribution.start}
        return [
            shared | {"beta": k / gap**2, "eta": (phi + k) / gap, "phi": phi / gap}
            for phi, k in _GRID
        ]

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> SpotState:
        if self.presample == "unconditional":
            return SpotState(long_run_variance(params))
        if not isinstance(self.presample, str):
            return SpotState(jnp.asarray(as_data(self.presample), summary.scale.dtype))
        square = summary.backcast if self.presample == "backcast" else summary.scale**2
        return SpotState(square / summary.regressor_sizes["eta"])

    def observe(self, params: Params, state: SpotState, row: Row) -> tuple[SpotState, Output]:
        # Padding has no gap, and so no variance.
        dt = jnp.where(gap_of(row) > 0, gap_of(row), 1.0)
        shock = row.y - drift_over(params, dt)
        variance = increment_variance(params, state.variance, dt, printed=self.formula == "printed")
        density = self.distribution.logpdf(params, shock * inverse_root(variance))
        output = Output(density - 0.5 * log(variance), shock, variance)
        return _discrete_update(params, state, shock, dt), output

    def persistence(self, params: Params) -> Array:
        """Return exp(−(eta − phi)), the persistence over one unit of time."""
        return jnp.exp(-reversion_rate(params))

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        return long_run_variance(params)

    def top_lyapunov_exponent(self, params: Params) -> Array:
        """Compute the growth of ln σ² per unit of time, when L is compound Poisson."""
        z, log_weights = self.distribution.quadrature(params)
        jumps = jnp.log1p(params["phi"] / self.jump_rate * jnp.clip(z, -1e6, 1e6) ** 2)
        return self.jump_rate * (jnp.exp(log_weights) * jumps).sum() - params["eta"]

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        return ("eta",) if params["phi"] == 0 else ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        return ("beta",) if unidentified else ()

    @property
    def caveats(self) -> tuple[str, ...]:
        return (
            "This pseudo-likelihood is inconsistent on paths of the continuous-time process: eta "
            "and phi can be a quarter too low however long the sample, and their intervals then "
            "miss. It is accurate for the discrete scheme, which shares its approximation. For the "
            'process itself, call fit with method="indirect".',
        )

    def check_simulation(self, params: Mapping[str, float], rows: Row) -> None:
        jumps = self.jump_rate * float(gap_of(rows).max())
        if self.simulation == "exact" and jumps > MAX_JUMPS:
            raise InputError(
                f"jump_rate times the longest dt is {jumps:,.0f} jumps, and the limit is "
                f'{MAX_JUMPS:,}. Lower jump_rate, or use simulation="discrete" and leave '
                "jump_rate out."
            )
        if isinstance(self.presample, str) and params["eta"] <= params["phi"]:
            raise InputError(
                "With eta <= phi there is no long-run variance to start from. Give the model a "
                "first variance as presample."
            )

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        """Draw z of shape (nobs,), or for an exact simulation the data of one key for each row."""
        if self.simulation == "discrete":
            return self.distribution.sample(params, key, nobs)
        # The number of jumps in a gap has no limit, so each gap gets a key of its own.
        return jax.random.key_data(jax.random.split(key, nobs))

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Array:
        if self.simulation == "discrete":
            return smooth_sample(self.distribution, params, key, nobs)
        return self.noise(params, key, nobs)

    def shock_shape(self, params: Params) -> tuple[int, ...]:
        if self.simulation == "exact":
            raise InputError(
                "An exact path of COGARCH has any number of jumps in a gap, so it takes no shocks. "
                'Use simulation="discrete".'
            )
        return ()

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> SpotState:
        if isinstance(self.presample, str):
            return SpotState(long_run_variance(params))
        return SpotState(jnp.asarray(as_data(self.presample)))

    def generate(
        self, params: Params, state: SpotState, row: Row, noise: Array
    ) -> tuple[SpotState, Array, Array]:
        dt = gap_of(row)
        if self.simulation == "discrete":
            variance = state.variance * dt
            shock = jnp.sqrt(variance) * noise
            state = _discrete_update(params, state, shock, dt)
        else:
            variance = increment_variance(params, state.variance, dt, printed=False)
            key = jax.random.wrap_key_data(noise, impl="threefry2x32")
            guarded, gap = self._without_wrong_derivatives(params, dt)
            state, shock = self._through_jumps(guarded, state, gap, key)
        return state, drift_over(params, dt) + shock, variance

    def follow(
        self, params: Params, state: SpotState, row: Row, z: Array
    ) -> tuple[SpotState, Array, Array]:
        """Take one forecast step, in which y is its drift plus ρ z as in the pseudo-likelihood.

        σ² moves to its exact conditional mean, plus a term in z² − 1 whose mean is zero.
        """
        dt = gap_of(row)
        variance = increment_variance(params, state.variance, dt, printed=self.formula == "printed")
        surprise = params["phi"] * jnp.exp(-params["eta"] * dt) * variance * (z**2 - 1)
        spot = variance_after(state.variance, params["beta"], reversion_rate(params), dt) + surprise
        return SpotState(spot), drift_over(params, dt) + jnp.sqrt(variance) * z, variance

    def expected_variances(self, params: Params, state: SpotState, rows: Row) -> Array:
        """Follow the path on which every z is 1, which is the mean path as σ² is linear in z²."""

        def step(state: SpotState, row: Row) -> tuple[SpotState, Array]:
            state, _, variance = self.follow(params, state, row, jnp.ones(()))
            return state, variance

        return jax.lax.scan(step, state, rows)[1]

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        return means.BY_NAME[self.mean].responses(params, horizon)

    def _without_wrong_derivatives(self, params: Params, dt: Array) -> tuple[Params, Array]:
        """Return both as they are, but refuse a derivative in which a path is not smooth."""

        def held(name: str, value: Array) -> Array:
            return without_derivative(
                value,
                f"An exact path of COGARCH is not smooth in {name}, so it has no such derivative. "
                'Use simulation="discrete".',
            )

        shapes = () if samples_smoothly(self.distribution) else self.distribution.parameters
        return {**params, **{p.name: held(p.name, params[p.name]) for p in shapes}}, held("dt", dt)

    def _through_jumps(
        self, params: Params, state: SpotState, dt: Array, key: Array
    ) -> tuple[SpotState, Array]:
        """Simulate one gap ``dt`` jump by jump, and return the state after it and the change in G.

        Between jumps σ² solves a linear differential equation.
        """

        def to_next_jump(path: _JumpPath) -> _JumpPath:
            key, for_wait, for_size = jax.random.split(path.key, 3)
            wait = -log(1 - jax.random.uniform(for_wait)) / self.jump_rate
            time = jnp.minimum(wait, path.time_left)
            spot = variance_after(path.variance, params["beta"], params["eta"], time)
            size = self.distribution.sample(params, for_size, 1)[0] / math.sqrt(self.jump_rate)
            jump = jnp.where(wait < path.time_left, jnp.sqrt(spot) * size, 0.0)
            return _JumpPath(
                path.time_left - time, spot + params["phi"] * jump**2, path.change + jump, key
            )

        start = _JumpPath(dt, state.variance, jnp.zeros_like(dt), key)
        end = jax.lax.while_loop(lambda path: path.time_left > 0, to_next_jump, start)
        return SpotState(end.variance), end.change


def _discrete_update(params: Params, state: SpotState, shock: Array, dt: Array) -> SpotState:
    """Update σ² as the discrete scheme does, after a scalar shock over the gap ``dt``."""
    raised = state.variance + params["phi"] * shock**2
    return SpotState(params["beta"] * dt + jnp.exp(-params["eta"] * dt) * raised)
