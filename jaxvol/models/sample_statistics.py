"""Statistics of a series that do not depend on the parameters, and so are computed once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series

# The backcast weights this many of the first squared residuals, each by this factor of the last.
_BACKCAST_ROWS = 75
_BACKCAST_DECAY = 0.94


class SampleStatistics(NamedTuple):
    """What a model learns from a series before it sees any parameter.

    The residuals are those of the least-squares mean, and every array has shape ().

    Attributes
    ----------
    scale : Array
        The root mean square of the residuals.
    kurtosis : Array
        Their mean fourth power over ``scale**4``, which is 3 for normal data.
    zeros : Array
        The share of the observations that are exactly zero.
    backcast : Array
        An exponentially weighted mean of the first squared residuals.
    least_squares : dict of str to Array
        The least-squares estimates of the mean's parameters.
    regressor_means : dict of str to Array
        The mean of each regressor, under the name of its coefficient.
    regressor_sizes : dict of str to Array
        The root mean square of each regressor. The solver multiplies each parameter by its entry
        here, if it has one, so a model may add entries to scale its other parameters.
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
    """Compute the statistics of a series from the residuals of its least-squares mean.

    ``resid`` has shape (T,), like the padded series. The first ``skip`` rows and the padding are
    left out. ``least_squares`` has the estimates of the mean, and is stored as it is.
    """
    used = series.used(skip)
    count = series.length - skip

    def mean(values: Array) -> Array:
        return jnp.where(used, values, 0.0).sum() / count

    squares = resid**2
    variance = mean(squares)
    decay = jnp.where(used[skip : skip + _BACKCAST_ROWS], 1.0, 0.0)
    decay *= _BACKCAST_DECAY ** jnp.arange(len(decay), dtype=resid.dtype)
    regressors = {**series.rows.mean_x, **series.rows.variance_x}
    return SampleStatistics(
        scale=jnp.sqrt(variance),
        kurtosis=mean((squares * (1 / variance)) ** 2),
        zeros=mean((series.rows.y == 0).astype(resid.dtype)),
        backcast=(decay * squares[skip : skip + _BACKCAST_ROWS]).sum() / decay.sum(),
        least_squares=least_squares,
        regressor_means=jax.tree.map(mean, regressors),
        regressor_sizes=jax.tree.map(lambda x: jnp.sqrt(mean(x**2)), regressors),
    )
