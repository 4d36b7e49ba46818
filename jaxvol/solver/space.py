"""All that the solver knows of the parameters over which it searches."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.runtime import arrays as xp


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The k parameters and m constraints of a problem, with no names and no model.

    Attributes
    ----------
    reciprocal
        Whether the solver's coordinate is one over the parameter, of shape (k,).
    loose
        The standard error from which a coordinate counts as weakly determined, of shape (k,).
    kinked
        Whether the loss can have corners along the parameter, of shape (k,).
    equality
        Whether each constraint is an equality, of shape (m,).
    cusped
        The position of the one parameter whose corners can have infinite slopes, or None.
    cusp_units
        The power of the data's unit that this parameter carries.
    has_rival_maxima
        Whether even a sharp minimum of the loss calls for a run from every start.
    begins_near
        Whether ``Objective.approach`` brings each start near a minimum. The first step then has no
        trust region, each of whose limits would cost a pivot.
    """

    reciprocal: Bools
    loose: Floats
    kinked: Bools
    equality: Bools
    cusped: int | None = None
    cusp_units: float = 0.0
    has_rival_maxima: bool = False
    begins_near: bool = False

    @property
    def is_cusped(self) -> Array:
        """A mask of the cusped parameter, of shape (k, 1)."""
        return as_operand(np.arange(len(self.kinked))[:, None] == self.cusped)

    def pinned(self, theta: Array, pin: Array | float) -> Array:
        """Return ``theta``, of shape (k, lanes), with the cusped parameter set to ``pin``.

        ``pin`` has shape (lanes,), and is NaN in a lane whose parameter stays as it is.
        """
        if self.cusped is None:
            return theta
        return xp.where(self.is_cusped & ~xp.isnan(pin), pin, theta)
