"""The declaration of a parameter, and the types in which parameters' values are passed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import as_operand
from jaxvol.data.named_values import entry_names, shape_among, split_entry
from jaxvol.errors import InputError, shown

# The value of each parameter by name, as an array of its shape, which is usually ().
Params = Mapping[str, Array]
Scalar = Array | float
Value = TypeVar("Value", bound=Scalar)


@dataclass(frozen=True)
class Parameter:
    """The name, range and units of one parameter of a model or a distribution.

    Parameters
    ----------
    name : str
        Its key in the ``params`` that a model's methods receive, and its label in results.
    lower, upper : float, default -inf and inf
        The ends of its range. If it has ``units``, each end must be zero or infinite.
    units : float, default 0.0
        The power of the data's unit that it carries: 2 for a variance, 1 for a mean.
    margin : float, default 0.0
        How far inside its range the search stays, for data of unit variance. Use it where the
        likelihood is undefined at the very end.
    reciprocal : bool, default False
        Whether to search over one over the parameter, as suits degrees of freedom. ``lower`` must
        then be positive.
    loose : float, default 0.1
        The standard error, for data of unit variance, from which a maximum counts as weakly
        determined, so that the search looks for a rival. The default suits a coefficient between
        0 and 1.
    shape : tuple of int, default ()
        The shape of the array that a model's methods receive, such as a layer's weights. All its
        entries have the range and the units above. Results list them one by one.

    Raises
    ------
    InputError
        If the range is empty or does not suit ``units`` or ``reciprocal``, if ``loose`` is not
        positive, or if ``shape`` is no shape.

    Examples
    --------
    The intercept of a variance equation is positive, and is measured in squared units:

    >>> import jaxvol as jv
    >>> omega = jv.Parameter("omega", lower=0.0, units=2, margin=1e-12)
    >>> omega.name, omega.lower, omega.upper
    ('omega', 0.0, inf)

    A matrix is one parameter to the model, and several to the results:

    >>> [entry.name for entry in jv.Parameter("w", shape=(2, 2)).entries()]
    ['w[0,0]', 'w[0,1]', 'w[1,0]', 'w[1,1]']
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    units: float = 0.0
    margin: float = 0.0
    reciprocal: bool = False
    loose: float = 0.1
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        sizes = tuple(self.shape) if isinstance(self.shape, Iterable) else (self.shape,)
        if not all(isinstance(size, Integral) and size > 0 for size in sizes):
            raise InputError(
                f"Parameter {self.name!r} needs a shape of positive whole numbers, such as (8, 3); "
                f"got {shown(self.shape)}."
            )
        object.__setattr__(self, "shape", tuple(map(int, sizes)))
        if not self.lower < self.upper or (self.reciprocal and self.lower <= 0):
            raise InputError(
                f"Parameter {self.name!r} needs lower < upper, and lower > 0 if it is reciprocal; "
                f"got {self.lower} and {self.upper}."
            )
        if not self.loose > 0:
            raise InputError(f"Parameter {self.name!r} needs loose > 0; got {self.loose}.")
        if self.units and any(0 < abs(end) < math.inf for end in (self.lower, self.upper)):
            raise InputError(
                f"Parameter {self.name!r} changes with the data's units, so its range can only "
                "end at 0 or infinity. Pass other limits to fit as bounds=."
            )

    @property
    def size(self) -> int:
        """The number of its entries, which is 1 for a scalar."""
        return math.prod(self.shape)

    def entries(self) -> tuple["Parameter", ...]:
        """Return each entry as a scalar parameter, with the last index running fastest."""
        if not self.shape:
            return (self,)
        names = entry_names(self.name, self.shape)
        return tuple(replace(self, name=name, shape=()) for name in names)


def entries_of(parameters: Iterable[Parameter]) -> tuple[Parameter, ...]:
    """List the scalars among which a model's parameters are estimated, in order."""
    return tuple(entry for parameter in parameters for entry in parameter.entries())


def unpacked(parameters: Sequence[Parameter], theta: Array) -> dict[str, Array]:
    """Cut the entries along the first axis of ``theta`` into the parameters, by name."""
    named, first = {}, 0
    for parameter in parameters:
        if parameter.shape:
            own = theta[first : first + parameter.size]
            named[parameter.name] = own.reshape(parameter.shape + own.shape[1:])
        else:
            named[parameter.name] = as_operand(theta[first])
        first += parameter.size
    return named


def looked_up(params: Mapping[str, Value]) -> dict[str, Value]:
    """Copy parameters into a dict in which an array and each of its entries can both be found.

    Without any array it is a plain dict. A regressor's number, as in ``mean[0]``, makes none.
    """
    wholes = {whole for whole, index in map(split_entry, params) if index and not any(index)}
    has_arrays = wholes - {"mean", "variance"} or any(np.ndim(x) for x in params.values())
    return _WithArrays(params) if has_arrays else dict(params)


@jax.tree_util.register_pytree_node_class
class _WithArrays(dict[str, Any]):
    """The result of ``looked_up`` for a model with arrays."""

    def __missing__(self, name: str) -> Any:
        whole, index = split_entry(name) if isinstance(name, str) else (name, ())
        if index and whole in self and name in entry_names(whole, np.shape(self[whole])):
            return self[whole][index]
        if shape := shape_among(name, self):
            entries = [self[entry] for entry in entry_names(name, shape)]
            is_jax = any(isinstance(x, Array) for x in entries)
            return (jnp.array(entries) if is_jax else np.array(entries)).reshape(shape)
        raise KeyError(name)

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        """Take the dict apart for JAX."""
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> Self:
        """Invert ``tree_flatten``."""
        return cls(zip(names, values, strict=True))
