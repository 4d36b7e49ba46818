"""The optional part of a model that says where its likelihood has no derivative."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Regressors, Series


class NonSmoothHooks:
    """The hooks that let the solver certify a maximum at which the gradient does not vanish.

    A term such as |y − mu| puts a corner in the likelihood wherever mu meets an observation. List
    such parameters in ``kinks``. If the slope beside a corner can be infinite, as that of
    |y − mu|^δ is for δ < 1, write ``cusped`` too, and ``nearest_cusp`` unless the cusps lie at
    the observations.
    """

    if TYPE_CHECKING:

        @property
        def skip(self) -> int: ...

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        """Name the parameters along which the likelihood can have corners.

        ``regressors`` names the regressors' coefficients, which may be among them.
        """
        return ()

    @property
    def cusped(self) -> str | None:
        """The name of the one kinked parameter whose corners can have infinite slopes, or None."""
        return None

    def nearest_cusp(self, value: Array, series: Series) -> Array:
        """Find the cusp nearest to ``value``, a value of the parameter that ``cusped`` names.

        Both have shape (). By default the cusps are the observations of ``series`` that enter
        the likelihood.
        """
        y = series.rows.y
        return y[jnp.argmin(jnp.where(series.used(self.skip), jnp.abs(y - value), jnp.inf))]
