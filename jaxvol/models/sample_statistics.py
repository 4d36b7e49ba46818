"""Statistics of a series that do not depend on the parameters, and so are computed once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series


class SampleStatistics(NamedTuple):
    """What a model learns from a series before it sees any parameter.

    The solver multiplies each parameter by its entry in ``regressor_sizes``, if it has one.
    """

    scale: Array
    kurtosis: Array
    zeros: Array
    backcast: Array
    least_squares: dict[str, Array]
    regressor_means: dict[str, Array]
    regressor_sizes: dict[str, Array]


def summarize_residuals(
    series: Series, resid: Array, skip: int, least_squares: dict[str, Array]
) -> SampleStatistics:
    """The summary of a series whose least-squares mean leaves ``resid``."""
    used = series.used(skip)
    count = series.length - skip

    def mean(values: Array) -> Array:
        return jnp.where(used, values, 0.0).sum() / count

    squares = resid**2
    variance = mean(squares)
    decay = jnp.where(used[skip : skip + 75], 1.0, 0.0)
    decay *= 0.94 ** jnp.arange(len(decay), dtype=resid.dtype)
    regressors = {**series.rows.mean_x, **series.rows.variance_x}
    return SampleStatistics(
        scale=jnp.sqrt(variance),
        kurtosis=mean((squares * (1 / variance)) ** 2),
        zeros=mean((series.rows.y == 0).astype(resid.dtype)),
        backcast=(decay * squares[skip : skip + 75]).sum() / decay.sum(),
        least_squares=least_squares,
        regressor_means=jax.tree.map(mean, regressors),
        regressor_sizes=jax.tree.map(lambda x: jnp.sqrt(mean(x**2)), regressors),
    )
