"""Observations in the form that a model's step reads: one row, and rows stacked along time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Regressors(NamedTuple):
    """The names of the regressors' coefficients, such as ``mean[oil]``."""

    mean: tuple[str, ...] = ()
    variance: tuple[str, ...] = ()


class Row(NamedTuple):
    """One observation, with regressors keyed by the names of their coefficients."""

    y: Array
    weight: Array | None
    mean_x: dict[str, Array]
    variance_x: dict[str, Array]
    dt: Array | None

    @property
    def regressors(self) -> Regressors:
        """The names of the regressors' coefficients."""
        return Regressors(tuple(self.mean_x), tuple(self.variance_x))


class Series(NamedTuple):
    """Rows stacked along time, and how many of them are real. The rest are zero padding."""

    rows: Row
    length: Array

    def used(self, skip: int) -> Array:
        """Which rows enter the likelihood when the first ``skip`` only start it."""
        time = jnp.arange(self.rows.y.shape[0])
        return (time >= skip) & (time < self.length)
