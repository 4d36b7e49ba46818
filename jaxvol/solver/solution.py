"""The one record of how a solver ended."""

from typing import NamedTuple

from jax import Array


class Solution(NamedTuple):
    """The outcome for each series.

    Attributes:
        params: In the user's units.
        status: A ``Status``.
        bounds: -1 for a parameter on its lower bound, 1 on its upper one, otherwise 0.
        binding: Which constraints are at their boundary.
        optimality: The distance from the first-order conditions, in standard errors.
        iterations: Passes over the data, from all starting points.
    """

    params: Array
    loglik: Array
    status: Array
    bounds: Array
    binding: Array
    optimality: Array
    iterations: Array
