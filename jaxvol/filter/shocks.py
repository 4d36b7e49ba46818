"""Check the standardised shocks with which a caller drives a simulation or a forecast."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import DataLike, Floats
from jaxvol.errors import InputError, shown
from jaxvol.filter.problem import Problem
from jaxvol.models.base import with_constants


def shape_of_step(problem: Problem) -> tuple[int, ...]:
    """Return the shape of the shocks of one step, which is () for most models."""
    shapes = []

    def record(theta: Array) -> None:
        params = with_constants(problem.model, problem.named(theta))
        shapes.append(problem.model.shock_shape(params))

    jax.eval_shape(record, jax.ShapeDtypeStruct((len(problem.names),), jnp.result_type(float)))
    return shapes[0]


def require_shape(
    found: tuple[int, ...], steps: int, step: tuple[int, ...], counted: str, *, several: bool
) -> None:
    """Refuse shocks unless they have the shape (steps, *step), then any axis for ``several`` paths.

    ``counted`` says in words how the number of steps comes about.
    """
    one = (steps, *step)
    if found == one or (several and found[:-1] == one and found[-1] > 0):
        return
    more = f", or ({', '.join(map(str, one))}, paths) for several" if several else ""
    raise InputError(f"shocks must have the shape {one}{more}, since {counted}; got {found}.")


def read_shocks(given: DataLike, steps: int, step: tuple[int, ...], counted: str) -> Floats:
    """Return a private copy of the caller's shocks, of shape (steps, *step) and then any paths."""
    try:
        shocks = np.array(given)
    except ValueError:
        raise InputError("shocks has rows of different lengths. Give one row a step.") from None
    if shocks.dtype.kind not in "iuf":
        raise InputError(f"shocks must be an array of numbers; got {shown(given)}.")
    require_shape(shocks.shape, steps, step, counted, several=True)
    if np.ma.isMaskedArray(given):
        shocks = np.where(np.ma.getmaskarray(given), np.nan, shocks)
    if not np.isfinite(shocks).all():
        place = np.argwhere(~np.isfinite(shocks))[0]
        raise InputError(f"shocks must be finite, and has {shocks[*place]} at {place.tolist()}.")
    return shocks.astype(float, copy=False)


def with_burn_in(burn: int, nobs: int) -> str:
    """Say how many steps a simulation takes, as ``require_shape`` wants it."""
    return f"burn={burn} steps are thrown away before the {nobs} that are kept"


def require_alone(**others: object) -> None:
    """Refuse any of these arguments that is not None, since the shocks take its place."""
    for name, value in others.items():
        if value is not None:
            raise InputError(
                f"{name} has no effect with shocks, which decide the paths. Leave it out."
            )
