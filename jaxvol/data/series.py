"""Observations in the form that a model's step reads: one row, and rows stacked along time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Regressors(NamedTuple):
    """The names of the coefficients of the regressors in the mean and in the variance equation.

    A name is the equation and the column, such as ``mean[oil]`` or ``variance[oil]``.
    """

    mean: tuple[str, ...] = ()
    variance: tuple[str, ...] = ()


class Row(NamedTuple):
    """One observation, whose arrays have shape (), or several stacked along time, of shape (T,).

    Attributes
    ----------
    y : Array
        The observed value.
    weight : Array or None
        What its term in the log-likelihood is multiplied by. None stands for 1.
    mean_x, variance_x : dict of str to Array
        The regressors of each equation, keyed by the names of their coefficients.
    dt : Array or None
        The time since the observation before, for a model with ``uses_dt``.
    realized : Array or None
        The realized variance of the observation, for a model with ``uses_realized``.
    period, midas_x : Array or None
        The number of the observation's period, for a model with ``midas_periods``, and any driver
        of the long-run variance that the user gave for that period.
    """

    y: Array
    weight: Array | None
    mean_x: dict[str, Array]
    variance_x: dict[str, Array]
    dt: Array | None
    realized: Array | None = None
    midas_x: Array | None = None
    period: Array | None = None

    @property
    def regressors(self) -> Regressors:
        """The names of the regressors' coefficients."""
        return Regressors(tuple(self.mean_x), tuple(self.variance_x))


class Series(NamedTuple):
    """One series, padded with zeros so that series of similar lengths share a compiled program.

    Attributes
    ----------
    rows : Row
        The observations and then the padding, in arrays of shape (T,).
    length : Array
        The number of rows that are observations, of shape ().
    """

    rows: Row
    length: Array

    def used(self, skip: int) -> Array:
        """Mark the rows that enter the likelihood: neither the first ``skip`` nor the padding.

        The result is a Boolean array of shape (T,).
        """
        time = jnp.arange(self.rows.y.shape[0])
        return (time >= skip) & (time < self.length)
