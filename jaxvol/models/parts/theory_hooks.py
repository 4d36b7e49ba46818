"""The optional part of a model that states what its parameters imply."""

import math
from collections.abc import Callable

from jax import Array

from jaxvol.data.series import Series
from jaxvol.models.parameter import Params, Scalar
from jaxvol.models.sample_statistics import SampleStatistics


class TheoryHooks:
    """The hooks behind a fit's persistence, half-life, Lyapunov exponent and long-run variance.

    Each can be written alone, and its default says that there is no formula.
    ``named_constraints`` offers conditions on those quantities to ``fit(constraints=)``, and
    ``latent_variances`` gives the filtered and smoothed variances of a model that hides them.
    """

    def persistence(self, params: Params) -> Scalar:
        """The share of a shock to the variance equation that is left one period later."""
        return math.nan

    def top_lyapunov_exponent(self, params: Params) -> Scalar:
        """The mean log growth of the variance recursion: negative if it is strictly stationary."""
        return math.nan

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        """The long-run variance of the shocks, or None if only simulation can give it."""
        return None

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        """Further constraints, which a user asks for by name."""
        return self._moment_constraints()

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        """Those of them that rest on a formula for the moments."""
        return {}

    def latent_variances(
        self, params: Params, series: Series, summary: SampleStatistics
    ) -> tuple[Array, Array] | None:
        """Each row's expected variance given the data up to it, and given all the data.

        Both run from row ``skip`` on. None says that the past alone decides the variance.
        """
        return None
