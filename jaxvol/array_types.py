"""Names for the kinds of array that the package takes and passes around.

Docstrings give the shapes. Code that can be traced is annotated with ``jax.Array``, even where it
also runs on NumPy arrays. This module imports neither JAX nor pandas.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from jax import Array

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# Row or column numbers.
Positions = NDArray[np.intp]

# Nested tuples, lists and dicts of arrays, which the type system cannot describe. It is for code
# that works on any such tree, and never for a value whose structure is known.
PyTree = Any

# A user's data: a list, a NumPy or JAX array, a pandas or polars object, or a dict of columns.
DataLike = ArrayLike | Mapping[Any, ArrayLike]
# A user's values of parameters: by name in a dict or a Series, or all of them in order.
ParamsLike = Mapping[str, ArrayLike] | ArrayLike
# A user's (lower, upper) for parameters, where None keeps an end.
BoundsLike = Mapping[str, Sequence[float | None]] | Sequence[Sequence[float | None]]


def as_operand(values: ArrayLike) -> "Array":
    """Return a NumPy array unchanged, typed as the JAX array that it stands in for."""
    return cast("Array", values)
