"""Validation and evaluation of a user's function g(params, x) of a log-GARCH's regressors."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.data import checks
from jaxvol.errors import InputError, shown, suggest
from jaxvol.models.base import Params

RegressorFunction = Callable[[Params, Params], ArrayLike]
# Starting values by name, as a user gives them.
StartsLike = Mapping[str, float] | Iterable[tuple[str, float]]


def read_starts(g: object, given: StartsLike) -> tuple[tuple[str, float], ...]:
    """Validate ``g`` and its ``given`` starting values, and return those as hashable pairs."""
    try:
        starts = dict(given)
    except (TypeError, ValueError):
        raise InputError(
            f'g_params must map names to starting values, such as {{"slope": 0.1}}; '
            f"got {shown(given)}."
        ) from None
    if g is None and starts:
        raise InputError("g_params has no effect without g. Give the function too.")
    if g is not None and not callable(g):
        raise InputError(f"g must be a function g(params, x); got {shown(g)}.")
    return tuple((str(k), checks.number(f"g_params[{k!r}]", v)) for k, v in starts.items())


def call(g: RegressorFunction, params: Params, x: Params) -> Array:
    """Evaluate g at one row ``x``, and return a scalar.

    ``x`` is keyed by coefficient, as in ``variance[load]``. g receives only the variance
    regressors, under their columns' own labels, such as ``load``.
    """
    columns = {_label(name): value for name, value in x.items() if name.startswith("variance[")}
    return jnp.asarray(g(params, columns))


def columns_read(
    g: RegressorFunction, starts: Mapping[str, float], names: Sequence[str]
) -> tuple[str, ...]:
    """Trace g once to find which of the variance regressors ``names`` it reads.

    ``starts`` has the starting value of each of g's parameters.

    Raises
    ------
    InputError
        If there are no regressors, or if g cannot be traced, reads an unknown name, returns more
        than one number or ignores one of its parameters.
    """
    if not names:
        raise InputError("g is a function of the variance regressors. Pass them as variance_x.")

    def with_flat_arguments(*values: Array) -> Array:
        given = dict(zip((*starts, *names), values, strict=True))
        return call(g, {name: given[name] for name in starts}, given)

    try:
        program = jax.make_jaxpr(with_flat_arguments)(*starts.values(), *[1.0] * len(names)).jaxpr
    except KeyError as error:
        hint = suggest(error.args[0], [*starts, *map(_label, names)])
        raise InputError(
            f"g reads {error}, which is neither in g_params nor a column of variance_x. {hint}"
        ) from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            "g(params, x) must compute a number from two dicts, with arithmetic and jax.numpy "
            f"only. It raised: {str(error).splitlines()[0]}"
        ) from error
    if shape := getattr(program.outvars[0].aval, "shape", ()):
        raise InputError(f"g must return one number for one row; got shape {shape}.")
    used = {id(var) for step in program.eqns for var in step.invars} | set(map(id, program.outvars))
    read = [n for n, var in zip((*starts, *names), program.invars, strict=True) if id(var) in used]
    for name in starts:
        if name not in read:
            raise InputError(f"g does not read g_params[{name!r}]. Leave it out.")
    return tuple(name for name in names if name in read)


def _label(name: str) -> str:
    """Return the column's label in a coefficient's name: ``load`` for ``variance[load]``."""
    return name.removeprefix("variance[").removesuffix("]")
