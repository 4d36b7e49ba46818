"""The GARCH diffusion's recursion as a Markov chain on a grid.

With ρ = exp(−θδ) and s = α√δ, one step is a shock and then a decay:

    u = ln σ²[t-1] − s²/2 + s N(0, 1),    σ²[t] = ρ exp(u) + (ω/θ)(1 − ρ)

The grid is even in u, the log variance after the shock. The transition is then a normal density
of constant width, on which the trapezoidal rule converges exponentially. Nodes are offsets from
the mode of u, so nothing cancels as α, and the grid's width with it, goes to zero.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxvol.models.base import Params, Scalar

# The least variance, in squared spacings, at which a distribution on a grid can have kurtosis 3.
_LEAST_RESOLVED_VARIANCE = 1 / 3
# The power in ``_soft_minimum``. A higher one rounds the corner less.
_SHARPNESS = 8


class Step(NamedTuple):
    """The scalar coefficients of the recursion over one gap.

    Attributes
    ----------
    decay : Array
        ρ.
    shock : Array
        s, kept a rounding error above zero.
    inflow : Array
        (ω/θ)(1 − ρ).
    loss : Array
        1 − ρ, computed without cancellation.
    """

    decay: Array
    shock: Array
    inflow: Array
    loss: Array


class Grid(NamedTuple):
    """The nodes of u, as evenly spaced ``offsets``, of shape (nodes,), from ln ``centre``."""

    centre: Array
    offsets: Array


def step_over(params: Params, dt: Array) -> Step:
    """Compute the coefficients for the scalar gap ``dt``, smoothly at θ = 0 and at α = 0."""
    rate = params["theta"] * dt
    eps = float(np.finfo(rate.dtype).eps)
    small = rate < eps**0.25
    safe = jnp.where(small, 1.0, rate)
    share = jnp.where(
        small, 1 - rate / 2 * (1 - rate / 3 * (1 - rate / 4)), -jnp.expm1(-safe) / safe
    )
    shock = jnp.sqrt(params["alpha"] ** 2 * dt + eps ** (4 / 3))
    return Step(jnp.exp(-rate), shock, params["omega"] * dt * share, rate * share)


def stationary_distribution(step: Step) -> tuple[Array, Array]:
    """Return exp(u) at the mode of the stationary distribution of u, and one over its shape.

    exp(u) is taken as inverse gamma with the recursion's own mean and variance. As δ goes to
    zero that is the diffusion's distribution, of shape 1 + 2θ/α² and scale 2ω/α².
    """
    noise = -jnp.expm1(-(step.shock**2))
    total = noise + step.loss * (1 + step.decay)
    return step.inflow * (1 + step.decay) / total, noise / total


def build_grid(step: Step, squares: Array, count: Array, size: int) -> tuple[Grid, Array]:
    """Place the nodes over the stationary distribution of u.

    The distribution's long upper tail is cut where the data rule it out. More nodes reach further
    as well as lying closer, so that a finer grid tests both.

    Parameters
    ----------
    step : Step
        The recursion over a typical gap.
    squares : Array, shape (rows,)
        y²/δ for each row, and zero in the padding.
    count : Array, shape ()
        The number of rows that are not padding.
    size : int
        The number of nodes.

    Returns
    -------
    grid : Grid
        The nodes.
    probabilities : Array, shape (size,)
        The stationary probability of each. They sum to less than one if the tail was cut.
    """
    centre, spread = stationary_distribution(step)
    sigmas, s = 2.1 * size**0.25, step.shock
    # Where the log density, −(d + exp(−d) − 1) / spread, has fallen by sigmas² / 2 or more.
    reach = sigmas * jnp.sqrt(spread)
    above = reach + reach**2 / 2
    below = jnp.log1p(above) + s**2 * (0.5 + sigmas / (1 + s))
    # Further down, σ² is the inflow alone, and one node serves for all.
    below = _soft_minimum(below, 2 * sigmas)
    # Given the data, ln σ² has a standard deviation of the order of √s.
    margin = sigmas * (0.8 * jnp.sqrt(s) + 0.1 * s + count**-0.5)
    ceiling = margin - jnp.log(_soft_minimum(centre / _largest_local_mean(squares), 1.0))

    def nodes_up_to(top: Array) -> tuple[Array, Array]:
        """Return the offsets of a grid that ends at ``top``, and each one's unnormalised mass."""
        offsets = (top + below) * jnp.arange(size, dtype=s.dtype) / (size - 1) - below
        fall = offsets + jnp.expm1(jnp.minimum(-offsets, 30.0))
        return offsets, (top + below) * jnp.exp(-fall / spread)

    # What is cut off stays lost, since the data would have given it no weight.
    offsets, mass = nodes_up_to(_soft_minimum(above, ceiling))
    _, uncut_mass = nodes_up_to(above)
    return Grid(centre, offsets), mass / uncut_mass.sum()


def levels(step: Step, grid: Grid) -> Array:
    """Compute ln(σ² / centre) at each node after the decay, with shape (nodes,)."""
    # inflow / centre − (1 − ρ) is of the order of α², and needs no more than absolute precision.
    surplus = step.inflow / grid.centre - step.loss
    return jnp.log1p(step.decay * jnp.expm1(grid.offsets) + surplus)


def transition(step: Step, grid: Grid, origins: Array, uneven: bool) -> Array:
    """Compute the chain's transition matrix over one gap.

    A shock narrower than the spacing would fall between the nodes. The chain then moves less
    often and further, with the same mean and variance a step.

    Parameters
    ----------
    step : Step
        The recursion over this gap.
    grid : Grid
        The nodes.
    origins : Array, shape (nodes,)
        The ``levels`` after the gap before.
    uneven : bool
        Whether the gaps differ. A short one can then meet the large decay of a long one, so each
        move's mean is kept within one node.

    Returns
    -------
    Array, shape (nodes, nodes)
        The probability of moving from each origin (row) to each node (column).
    """
    offsets, s = grid.offsets, step.shock
    spacing, places = offsets[1] - offsets[0], jnp.arange(len(offsets), dtype=s.dtype)
    # From here on the unit is the spacing.
    variance, drift = (s / spacing) ** 2, (origins - s**2 / 2 - offsets) / spacing
    wanted_chance = variance / _LEAST_RESOLVED_VARIANCE
    if uneven:
        wanted_chance = 1 / _soft_minimum(1 / wanted_chance, 1 / jnp.sqrt(drift**2 + 1e-12))
    move_chance = _soft_minimum(wanted_chance, 1.0)
    variance, drift = variance / move_chance, drift / move_chance
    variance /= 1 + (1 - move_chance) * drift**2 / variance
    if uneven:
        # Midway between two nodes, no distribution has a variance below a quarter.
        variance = 0.25 + jnp.logaddexp(60 * (variance - 0.25), 0.0) / 60
    mean, variance = _discrete_normal_parameters(drift, variance)
    squares = (places - (places + mean)[:, None]) ** 2 / variance[:, None]
    # The lowest node takes what falls below the grid.
    beneath = jnp.sqrt(math.pi * variance / 2) * erfc(
        (places + mean + 0.5) / jnp.sqrt(2 * variance)
    )
    density = jnp.exp(-squares / 2) + jnp.where(places == 0, beneath[:, None], 0.0)
    stay = (1 - move_chance) * jnp.eye(len(offsets), dtype=s.dtype)
    return stay + density * (move_chance / density.sum(axis=1))[:, None]


def _discrete_normal_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Find the mean and variance of a normal density that has these moments on the integers.

    All four have shape (nodes,). The parameters differ from the moments by, nearly, the first term
    of the Poisson summation formula.
    """

    def refine(guess: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        centre, square = guess
        alias = 4 * math.pi * square * jnp.exp(-2 * math.pi**2 * square)
        sine, cosine = jnp.sin(2 * math.pi * centre), jnp.cos(2 * math.pi * centre)
        return (mean + alias * sine, variance * jnp.exp(2 * math.pi * alias * cosine)), None

    return jax.lax.scan(refine, (mean, variance), length=3)[0]


def _largest_local_mean(squares: Array) -> Array:
    """Return the largest mean of 16 consecutive entries of the vector ``squares``."""
    for shift in (1, 2, 4, 8):
        squares = (squares + jnp.pad(squares, (shift, 0))[: len(squares)]) / 2
    return squares.max()


def _soft_minimum(a: Array, b: Scalar) -> Array:
    """Return the smaller of two positive numbers, element by element, with the corner rounded."""
    return jnp.exp(-jnp.logaddexp(-_SHARPNESS * jnp.log(a), -_SHARPNESS * jnp.log(b)) / _SHARPNESS)
