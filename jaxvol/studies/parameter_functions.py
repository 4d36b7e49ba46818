"""The function that ``apply`` evaluates at a bootstrap's draws, with its delta method."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.errors import InputError, suggest
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Params, Scalar
from jaxvol.models.parameter import looked_up
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import to_numpy
from jaxvol.runtime.snapshot import snapshot
from jaxvol.studies.function_results import labelled_scalars

FunctionLike = str | Callable[[dict[str, Array]], object]

_POINTS_AT_ONCE = 2**16


class ParameterFunction:
    """A function from k named quantities to m labelled numbers.

    Parameters
    ----------
    function
        The user's own, or ``"persistence"``.
    names
        The names of the k quantities.
    problem
        It returns the model's problem, and is called only for ``"persistence"``.
    """

    def __init__(
        self, function: FunctionLike, names: Iterable[str], problem: Callable[[], Problem]
    ) -> None:
        self._names = list(names)
        if callable(function):
            self._of_named = snapshot(function)
        else:
            checks.choice("function", function, ["persistence"])
            self._of_named = partial(_persistence, problem())

    def table(self, points: Floats) -> pd.DataFrame:
        """Return the results at points of shape (..., k), with one row a point."""
        blocks = self._over(self._of_vector, points)
        return pd.concat(map(pd.DataFrame, blocks), ignore_index=True)

    def covariances(self, points: Floats, of_points: Callable[[], Floats]) -> Floats:
        """Carry the points' covariance matrices, of shape (..., k, k), over to (..., m, m)."""
        blocks = self._over(jax.jacfwd(self._of_vector), points)
        slopes = np.concatenate([np.stack(list(block.values()), axis=1) for block in blocks])
        jacobian = slopes.reshape(*points.shape[:-1], *slopes.shape[1:])
        return np.asarray(jacobian @ np.nan_to_num(of_points()) @ jacobian.mT)

    @staticmethod
    def _over(
        function: Callable[[Array], dict[str, Array]], points: Floats
    ) -> Iterator[dict[str, Floats]]:
        """Evaluate a function of one point at a block of points at a time."""
        rows = points.reshape(-1, points.shape[-1])
        for first in range(0, len(rows), _POINTS_AT_ONCE):
            with precision():
                found = jax.vmap(function)(jnp.asarray(rows[first : first + _POINTS_AT_ONCE]))
            yield to_numpy(found)

    def _of_vector(self, theta: Array) -> dict[str, Array]:
        label = getattr(self._of_named, "__name__", "<lambda>").replace("<lambda>", "function")
        given = looked_up(dict(zip(self._names, theta, strict=True)))
        try:
            result = labelled_scalars(label, self._of_named(given))
        except KeyError as error:
            raise InputError(
                f"function reads the unknown name {error}. {suggest(error.args[0], given)}"
            ) from None
        except jax.errors.JAXTypeError as error:
            raise InputError("function must use arithmetic and jax.numpy only.") from error
        # Unlike a dict, this keeps its order on the way through JAX.
        return OrderedDict((name, jnp.asarray(x, float)) for name, x in result.items())


def _persistence(problem: Problem, params: Params) -> dict[str, Scalar]:
    theta = jnp.stack([params[name] for name in problem.names])
    return {"persistence": evaluation.persistence(problem, theta)}
