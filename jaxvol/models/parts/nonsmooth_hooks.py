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
        """The parameters along which the likelihood can have corners."""
        return ()

    @property
    def cusped(self) -> str | None:
        """The one kinked parameter whose corners can have infinite slopes, if there is one."""
        return None

    def nearest_cusp(self, value: Array, series: Series) -> Array:
        """The cusp nearest to this value of that parameter: by default, an observation."""
        y = series.rows.y
        return y[jnp.argmin(jnp.where(series.used(self.skip), jnp.abs(y - value), jnp.inf))]
