"""The one record of how an estimation ended."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, Positions
from jaxvol.runtime import arrays as xp
from jaxvol.solver.status import LAST_CERTIFIED, NO_ESTIMATE, Status

# NumPy takes several times as long to compare an array with members of an enumeration.
_NO_ESTIMATE = np.array(NO_ESTIMATE)


class Solution(NamedTuple):
    """How the estimation of each of n series ended, with k parameters and m constraints.

    The solver and every closed-form estimator give this. Its fields are traced inside a compiled
    program, and NumPy arrays outside one, where alone its properties can be read.

    Attributes
    ----------
    params
        The best point found, in the user's units, of shape (n, k).
    loglik
        The log-likelihood there, of shape (n,).
    status
        A ``Status``, of shape (n,).
    bounds
        -1 for a parameter on its lower bound, 1 on its upper one, otherwise 0, of shape (n, k).
    binding
        Which constraints are at their boundary, of shape (n, m).
    optimality
        The distance from the first-order conditions, in standard errors, of shape (n,).
    iterations
        The passes over the data from all starting points, of shape (n,).
    """

    params: Array
    loglik: Array
    status: Array
    bounds: Array
    binding: Array
    optimality: Array
    iterations: Array

    @property
    def converged(self) -> Bools:
        """Which series are certified, of shape (n,)."""
        return np.asarray(self.status <= int(LAST_CERTIFIED))

    @property
    def lacks_estimate(self) -> Bools:
        """Which series have no estimate at all, not even an uncertified one, of shape (n,)."""
        return np.asarray(np.equal.outer(self.status, _NO_ESTIMATE).any(axis=1))

    @property
    def theta(self) -> Floats:
        """``params``, typed as the NumPy array that it is outside a program."""
        return np.asarray(self.params)

    @property
    def estimates(self) -> Floats:
        """``params``, with NaN for the series that have no estimate."""
        return np.where(self.lacks_estimate[:, None], np.nan, self.params)

    def rows(self, chosen: int | slice | Sequence[int] | Positions) -> "Solution":
        """Return the solution of some of the series. One number drops the axis of the series."""
        return Solution._make(field[chosen] for field in self)


def closed_form_status(theta: Array) -> Array:
    """Return the ``Status`` of estimates that needed no search: singular unless all are finite.

    ``theta`` has the parameters along its last axis, which the result lacks.
    """
    return xp.where(xp.isfinite(theta).all(axis=-1), int(Status.CONVERGED), int(Status.SINGULAR))


def closed_form_solution(theta: Array, loglik: Array, constraints: int) -> Solution:
    """Return the ``Solution`` for estimates of shape (n, k) that took one pass and no search.

    No parameter is on a bound, and none of the problem's ``constraints``, a count, binds.
    """
    status = closed_form_status(theta)
    bounds = xp.zeros_like(theta, dtype=int)
    binding = xp.zeros((len(theta), constraints), status) > 0
    return Solution(theta, loglik, status, bounds, binding, 0.0 * status, 0 * status + 1)
