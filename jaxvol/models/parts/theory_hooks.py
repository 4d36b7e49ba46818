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
        """Compute the share of a shock to the variance equation that is left one period later.

        The result has shape (). NaN says that the model has no such number.
        """
        return math.nan

    def top_lyapunov_exponent(self, params: Params) -> Scalar:
        """Compute the mean log growth of the variance recursion, of shape (); NaN if unknown.

        It is negative if the process is strictly stationary.
        """
        return math.nan

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        """Compute the long-run variance of the shocks, of shape (), or infinity if there is none.

        ``regressor_means`` has the mean of each regressor under the name of its coefficient.
        None says that only simulation can give the variance.
        """
        return None

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        """List the further constraints that a user may ask for by name in ``constraints=``.

        Each is a function like ``constraints``: it takes ``params``, and returns labelled
        quantities of shape () that must not be negative.
        """
        return self._moment_constraints()

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        """List the named constraints that rest on a formula for the moments.

        They are kept apart because a subclass that changes the equation must lose them.
        """
        return {}

    def latent_variances(
        self, params: Params, series: Series, summary: SampleStatistics
    ) -> tuple[Array, Array] | None:
        """Compute each row's expected variance given the data up to it, and given all the data.

        The arguments are those of ``begin``. Both results run from row ``skip`` on, with shape
        (T − skip,). None says that the past alone decides the variance.
        """
        return None
