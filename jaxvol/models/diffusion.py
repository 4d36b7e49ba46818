"""The GARCH diffusion, whose variance has a noise of its own and so is hidden.

This module has the model and its filter. The filter's grid is built in ``diffusion_grid``, the
simulator is in ``diffusion_paths``, and the formulas for the moments are in ``diffusion_moments``.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import ParamsLike
from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError, shown
from jaxvol.models import diffusion_grid, diffusion_moments, means
from jaxvol.models.base import (
    Output,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    changes_equation,
    fields_repr,
)
from jaxvol.models.continuous_time import drift_over, gap_of, summarize_increments
from jaxvol.models.diffusion_grid import Grid, step_over
from jaxvol.models.diffusion_paths import DiffusionSimulator, PathState
from jaxvol.models.elementary import log
from jaxvol.models.lagged import OMEGA_MARGIN

if TYPE_CHECKING:
    from _typeshed import SupportsKeysAndGetItem

# Starting values of (theta times the gap, the squared coefficient of variation of σ²).
_STARTS = ((0.02, 0.6), (0.12, 0.15), (1.0, 0.15), (0.004, 0.02))
MAX_NODES = 512
MAX_SUBSTEPS = 1000


class Move(NamedTuple):
    """The filter's terms for one row, which depend on its gap but not on its observation.

    Attributes
    ----------
    gap : Array, shape ()
        The time gap δ for which they were computed.
    transition : Array, shape (nodes, nodes)
        The probability of each node (column), given the node of the observation before (row).
    levels : Array, shape (nodes,)
        ln(σ² / centre) at each node, from ``diffusion_grid.levels``.
    variances : Array, shape (nodes,)
        The observation's variance σ²δ at each node, in rising order.
    excess : Array, shape (nodes,)
        Half the inverse of each variance, less ``least``.
    least : Array, shape ()
        Half the inverse of the largest variance.
    heights : Array, shape (nodes,)
        The observation's normal density at its mean, at each node.
    """

    gap: Array
    transition: Array
    levels: Array
    variances: Array
    excess: Array
    least: Array
    heights: Array


class GridState(NamedTuple):
    """The filter's state.

    Attributes
    ----------
    probabilities : Array, shape (nodes,)
        The probability of each node, given the rows so far.
    grid : Grid
        The nodes, which stay the same along a series.
    move : Move
        The terms of the latest row. With equal gaps they serve every row.
    """

    probabilities: Array
    grid: Grid
    move: Move


@init_explains_keywords
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GARCHDiffusion(DiffusionSimulator):
    """Nelson's diffusion limit of GARCH(1,1).

    Two independent Brownian motions drive the log price Y and its variance:

        dY = σ dW₁,    dσ² = (omega − theta σ²) dt + alpha σ² dW₂

    An observation y is the change in Y over a gap δ, which ``fit`` and ``simulate`` take as ``dt``.
    With W ~ N(0, δ) and Z ~ N(0, 1), the model is taken in the steps

        next σ² = exp(−(theta + alpha²/2) δ + alpha W) σ² + (omega/theta)(1 − exp(−theta δ))
        y = √(σ² δ) Z

    σ² starts from its stationary distribution, and the likelihood integrates it out on a grid. The
    parameters ``theta``, ``omega`` and ``alpha`` are not negative. The persistence exp(−theta), the
    half-life and the long-run variance omega/theta are in the unit of ``dt``.

    Parameters
    ----------
    mean : {"zero", "constant"}, default "zero"
        ``"constant"`` adds a drift of ``mu`` per unit of time.
    dist : str, default "normal"
        Only the default is possible.
    presample : str, default "unconditional"
        Only the default is possible.
    max_persistence : float, default 1.0
        Only the default is possible.
    nodes : int, default 40
        The size of the grid, from 16 to 512. The cost of the likelihood grows with its square.
    equal_gaps : bool, default True
        False lets the likelihood take unequal gaps. It then builds a transition matrix for every
        row, which is far slower.
    substeps : int, default 1
        The number of steps that ``simulate`` and ``moments`` take within a gap, up to 1,000. More
        come nearer to the continuous model. The estimators always assume one.

    References
    ----------
    Nelson, D. B. (1990). ARCH models as diffusion approximations.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.GARCHDiffusion()
    >>> model.parameter_names
    ('theta', 'omega', 'alpha')
    >>> truth = {"theta": 0.6, "omega": 0.5, "alpha": 0.4}
    >>> round(model.moments(truth, dt=0.25)["kurtosis"], 2)
    3.4
    >>> jv.simulate(model, truth, 500, seed=0, dt=0.25).returns.shape
    (500,)
    """

    mean: str = "zero"
    dist: str = "normal"
    presample: str = "unconditional"
    max_persistence: float = 1.0
    nodes: int = 40
    equal_gaps: bool = True
    substeps: int = 1

    uses_dt: ClassVar[bool] = True
    # Probabilities are normalised at each row, so no error in them can grow without limit.
    stable_fields: ClassVar[tuple[str, ...]] = GridState._fields
    _equation_method_names: ClassVar[tuple[str, ...]] = ("observe", "generate")

    def __post_init__(self) -> None:
        if isinstance(self.mean, means.ARMA):
            raise InputError('GARCHDiffusion has no lags in its mean. Use "zero" or "constant".')
        checks.choice("mean", self.mean, means.BY_NAME)
        for name in ("dist", "presample", "max_persistence"):
            only = getattr(GARCHDiffusion, name)
            if getattr(self, name) != only:
                raise InputError(f"GARCHDiffusion takes no {name} but {only!r}. Leave it out.")
        checked = {
            "nodes": checks.integer("nodes", self.nodes, 16, MAX_NODES),
            "equal_gaps": checks.flag("equal_gaps", self.equal_gaps),
            "substeps": checks.integer("substeps", self.substeps, 1, MAX_SUBSTEPS),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return fields_repr(self)

    def moments(self, params: ParamsLike, dt: float, lags: int = 1) -> dict[str, float]:
        """Compute the stationary moments of y less its mean, on the scale of σ².

        Parameters
        ----------
        params : mapping or array_like
            Every parameter by name, or a vector in order.
        dt : float
            The gap δ.
        lags : int, default 1
            The last k of ``Ek``.

        Returns
        -------
        dict of float
            ``M2`` = E y²/δ, ``M4`` = E y⁴/(3δ²), ``E1`` = E y²[t] y²[t-1]/δ² and so on up to
            ``lags``, and ``kurtosis``. All but the first are infinite unless alpha² < 2 theta.

        Raises
        ------
        InputError
            If an argument is out of its range, or a subclass has changed the equation.

        Examples
        --------
        >>> import jaxvol as jv
        >>> moments = jv.GARCHDiffusion().moments([0.6, 0.5, 0.4], dt=0.25)
        >>> {name: round(value, 2) for name, value in moments.items()}
        {'M2': 0.83, 'M4': 0.79, 'E1': 0.77, 'kurtosis': 3.4}
        """
        return diffusion_moments.return_moments(*self._mean_and_covariances(params, dt, lags))

    def autocovariances(self, params: ParamsLike, dt: float, lags: int = 1) -> list[float]:
        """Compute the autocovariances of σ² at gaps of ``dt``.

        With ``substeps`` they are those of the mean of σ² over a gap, which is what y reveals.

        Parameters
        ----------
        params : mapping or array_like
            Every parameter by name, or a vector in order.
        dt : float
            The gap δ.
        lags : int, default 1
            The last lag, counted in gaps.

        Returns
        -------
        list of float
            γ(0) to γ(lags), which are infinite unless alpha² < 2 theta.

        Raises
        ------
        InputError
            If an argument is out of its range, or a subclass has changed the equation.

        Examples
        --------
        >>> import jaxvol as jv
        >>> gamma = jv.GARCHDiffusion().autocovariances([0.6, 0.5, 0.4], dt=0.25, lags=2)
        >>> [round(value, 3) for value in gamma]
        [0.092, 0.079, 0.068]
        """
        return self._mean_and_covariances(params, dt, lags)[1]

    @staticmethod
    def from_moments(
        moments: "SupportsKeysAndGetItem[str, Scalar]", dt: Scalar
    ) -> dict[str, Scalar]:
        """Solve for the parameters that give these moments, when a gap is taken in one step.

        With γ(0) = M4 − M2², γ(1) = E1 − M2² and r = M2²/M4,

            theta = ln(γ(0)/γ(1))/δ,   omega = M2 theta,   alpha² = ln(exp(2 theta δ)(1 − r) + r)/δ

        A solution exists only if γ(0) > γ(1) > 0.

        Parameters
        ----------
        moments : mapping
            ``M2``, ``M4`` and ``E1``, as the method ``moments`` defines them.
        dt : float or jax.Array
            The gap δ.

        Returns
        -------
        dict
            ``theta``, ``omega`` and ``alpha``. If any input is a JAX array, so are they: the call
            can then be traced, and gives NaN where there is no solution.

        Raises
        ------
        InputError
            If a moment is missing, or if plain numbers have no solution.

        Examples
        --------
        >>> import jaxvol as jv
        >>> model = jv.GARCHDiffusion()
        >>> found = model.from_moments(model.moments([0.6, 0.5, 0.4], dt=0.25), dt=0.25)
        >>> {name: round(value, 3) for name, value in found.items()}
        {'theta': 0.6, 'omega': 0.5, 'alpha': 0.4}
        """
        if not hasattr(moments, "keys") or not {"M2", "M4", "E1"} <= set(moments.keys()):
            raise InputError(
                f"moments must map M2, M4 and E1 to their values; got {shown(moments)}."
            )
        given = {name: moments[name] for name in ("M2", "M4", "E1")}
        return diffusion_moments.matching_parameters(given, dt)

    def _mean_and_covariances(
        self, params: ParamsLike, dt: float, lags: int
    ) -> tuple[float, list[float]]:
        """Validate a user's arguments, and return the mean of σ² and its γ(0) to γ(lags)."""
        if changes_equation(self):
            raise InputError(
                f"{self!r} changes the diffusion's equation, so it has no formula for its moments. "
                "Simulate it."
            )
        coefficients = diffusion_moments.checked_coefficients(params, self.parameter_names)
        return diffusion_moments.mean_and_autocovariances(coefficients, dt, lags, self.substeps)

    # The hooks that the filter and the simulator call.

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return (
            *means.BY_NAME[self.mean].parameters(()),
            Parameter("theta", 0.0),
            Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN),
            Parameter("alpha", 0.0),
        )

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        def finite_kurtosis(params: Params) -> dict[str, Array]:
            return {"finite_kurtosis": 2 * params["theta"] - params["alpha"] ** 2}

        return {"finite_kurtosis": finite_kurtosis}

    def summarize(self, series: Series) -> SampleStatistics:
        """Compute the sample statistics, with the mean gap as the size of ``theta``."""
        span = gap_of(series.rows).sum()
        summary, gap = summarize_increments(series, span, has_drift=self.mean == "constant")
        sizes = {"mu": gap, "theta": gap, "omega": gap**2, "alpha": jnp.sqrt(gap)}
        return summary._replace(regressor_sizes=sizes)

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        gap = summary.regressor_sizes["theta"]
        return [
            {
                "mu": summary.least_squares.get("mu", 0.0) / summary.scale,
                "theta": rate / gap,
                "omega": rate / gap**2,
                "alpha": jnp.sqrt(-math.expm1(-2 * rate) * variation / gap),
            }
            for rate, variation in _STARTS
        ]

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> GridState:
        """Build the grid, and start with the stationary distribution on it."""
        dt = gap_of(series.rows)
        gap = dt[0] if self.equal_gaps else summary.regressor_sizes["theta"]
        squares = (series.rows.y - drift_over(summary.least_squares, dt)) ** 2
        squares /= jnp.where(dt > 0, dt, 1.0)
        step = step_over(params, gap)
        grid, probabilities = diffusion_grid.build_grid(
            step, squares, series.length.astype(dt.dtype), self.nodes
        )
        origins = diffusion_grid.levels(step, grid)
        return GridState(probabilities, grid, _move_over(params, grid, origins, gap, uneven=False))

    def observe(self, params: Params, state: GridState, row: Row) -> tuple[GridState, Output]:
        """Predict the nodes' probabilities, and update them by Bayes' rule with the observation.

        With ``equal_gaps``, a row whose gap differs from the first has a log density of NaN.
        """
        move, dt = state.move, gap_of(row)
        if not self.equal_gaps:
            # Padding has no gap.
            move = _move_over(
                params, state.grid, move.levels, jnp.where(dt > 0, dt, move.gap), uneven=True
            )
        shock = row.y - drift_over(params, dt)
        predicted = state.probabilities @ move.transition
        # Relative to the widest node's density, an outlier cannot underflow at every node.
        joint = predicted * move.heights * jnp.exp(-(shock**2) * move.excess)
        total = joint.sum()
        loglik = log(total) - shock**2 * move.least
        loglik += jnp.where(jnp.abs(dt - move.gap) <= checks.SAME_GAP * dt, 0.0, jnp.nan)
        variance = (predicted * move.variances).sum() / predicted.sum()
        return GridState(joint * (1 / total), state.grid, move), Output(loglik, shock, variance)

    def latent_variances(
        self, params: Params, series: Series, summary: SampleStatistics
    ) -> tuple[Array, Array]:
        # Multiplying a row's density by 1 + εσ² raises the log-likelihood by ε times the smoothed
        # mean of σ². So reverse-mode differentiation is the backward pass.
        def step(
            state: GridState, item: tuple[Row, Array, Array]
        ) -> tuple[GridState, tuple[Array, Array]]:
            row, is_real, tilt = item
            state, output = self.observe(params, state, row)
            variances = state.move.variances
            filtered = (state.probabilities * variances).sum()
            tilted = state.probabilities * (1 + tilt * variances)
            term = jnp.where(is_real, output.loglik, 0.0)
            return state._replace(probabilities=tilted), (term, filtered)

        def loglik(tilts: Array) -> tuple[Array, Array]:
            items = series.rows, series.used(0), tilts
            terms, filtered = jax.lax.scan(jax.checkpoint(step), start, items)[1]
            return terms.sum(), filtered

        start = self.begin(params, series, summary)
        smoothed, filtered = jax.grad(loglik, has_aux=True)(jnp.zeros_like(series.rows.y))
        # A tilt acts through the next row, and the last has none.
        last = jnp.arange(len(filtered)) == series.length - 1
        return filtered, jnp.where(last, filtered, smoothed)

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        # The conditional variance is a mean over the nodes, and stays large while some shrink.
        gap = summary.regressor_sizes["theta"]
        mode, _ = diffusion_grid.stationary_distribution(step_over(params, gap))
        return super().collapsed(params, summary, mode * gap)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        return ("theta",) if params["alpha"] == 0 else ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        return ("omega",) if unidentified else ()

    def persistence(self, params: Params) -> Array:
        return jnp.exp(-params["theta"])

    def top_lyapunov_exponent(self, params: Params) -> Array:
        return -params["theta"] - params["alpha"] ** 2 / 2

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        return params["omega"] / params["theta"]

    def begin_forecast(self, params: Params, state: GridState, key: Array) -> PathState:
        """Draw the path's first σ² from the nodes, with the filter's last probabilities."""
        spots = state.move.variances / state.move.gap
        return PathState(jax.random.choice(key, spots, p=state.probabilities))

    def expected_variances(self, params: Params, state: GridState, rows: Row) -> Array:
        def substep(level: Array, dt: Array) -> tuple[Array, Array]:
            step = step_over(params, dt)
            level = step.decay * level + step.inflow
            return level, level * dt

        level = (state.probabilities * state.move.variances).sum() / state.move.gap
        gaps = jnp.repeat(gap_of(rows) / self.substeps, self.substeps)
        return jax.lax.scan(substep, level, gaps)[1].reshape(-1, self.substeps).sum(axis=1)

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        return means.BY_NAME[self.mean].responses(params, horizon)


def _move_over(params: Params, grid: Grid, origins: Array, gap: Array, *, uneven: bool) -> Move:
    """Compute the filter's terms for a row with this ``gap``.

    ``origins``, of shape (nodes,), are the ``levels`` of the row before. ``uneven`` says that its
    gap may have been a different one.
    """
    step = step_over(params, gap)
    levels = diffusion_grid.levels(step, grid)
    variances = grid.centre * gap * jnp.exp(levels)
    halves = 0.5 / variances
    transition = diffusion_grid.transition(step, grid, origins, uneven)
    heights = jnp.sqrt(halves / math.pi)
    return Move(gap, transition, levels, variances, halves - halves[-1], halves[-1], heights)
