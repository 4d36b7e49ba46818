"""The methods that a subclass of ``VarianceModel`` writes: five required, the rest optional."""

import sys
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Model, Parameter, Params, Scalar
from jaxvol.models.distributions import Distribution
from jaxvol.models.elementary import inverse_root, log
from jaxvol.models.means import ARMA, Lags
from jaxvol.models.theory import expected_level
from jaxvol.models.theory.moment_formulas import MomentFormulas
from jaxvol.models.theory.protocols import News


class VarianceEquation(Model):
    """The recursion of the conditional variance, apart from the mean and the start-up.

    The equation runs on a *level*, which is σ² unless ``to_level`` and ``to_variance`` say
    otherwise. Shocks, levels and variances are arrays of shape (), and so are parameters that
    declare no other. Derive a model from ``VarianceModel``, which adds everything else.

    Attributes
    ----------
    kinked : bool
        Whether ``news`` has a corner, as an absolute value has.
    max_parameters : int
        How many parameters the model may have. By default only memory limits them.
    """

    # What every equation writes.

    @abstractmethod
    def variance_parameters(self) -> Sequence[Parameter]:
        """Declare the parameters of the variance equation, in the order of the results.

        Those of the mean, the regressors and the distribution are added to them.
        """

    @abstractmethod
    def starts(self, kurtosis: Array) -> Sequence[Mapping[str, Any]]:
        """Propose starting points, each a value for every one of ``variance_parameters``.

        They are for data of unit variance and this ``kurtosis``, which is traced and is 3 for
        normal data. The search finds only maxima to which a start leads, so spread them widely.
        """

    @abstractmethod
    def news(self, params: Params, shock: Array, level: Array) -> News:
        """Compute what the equation keeps of a shock e = y − mean, such as e² in GARCH.

        ``level`` is that of the shock's own period. Return an array or a tuple of arrays, which
        ``step`` receives in later periods.
        """

    @abstractmethod
    def step(self, params: Params, news: Sequence[News], levels: Lags) -> Array:
        """Compute the next level, of shape (), without the terms of any regressors.

        ``news`` has the latest results of the method ``news``, and ``levels`` the latest levels.
        Both run newest first, and ``lags`` gives their lengths.
        """

    @abstractmethod
    def persistence(self, params: Params) -> Scalar:
        """Compute the slope of the expected level in the earlier ones, such as α + β in GARCH.

        The result has shape (), and ``max_persistence`` is its upper limit.
        """

    # What an equation may override.

    kinked: ClassVar[bool] = False
    max_parameters: ClassVar[int] = sys.maxsize

    @property
    def lags(self) -> tuple[int, int]:
        """How many lags of news and of levels ``step`` receives."""
        return 1, 1

    @property
    def lag_counts(self) -> tuple[int, int]:
        """``lags``, for code that also serves a model in which that name is an option.

        :meta private:
        """
        return self.lags

    def to_level(self, params: Params, variance: Array) -> Array:
        """Convert a variance to the level, such as its logarithm. Write ``to_variance`` with it."""
        return variance

    def to_variance(self, params: Params, level: Array) -> Array:
        """Convert a level to the variance. This is the inverse of ``to_level``."""
        return level

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        """Compute z = shock / σ and ln σ² from a shock and the level of its period.

        This is worth overriding only where the level gives them more cheaply than σ² does.
        """
        variance = self.to_variance(params, level)
        return shock * inverse_root(variance), log(variance)

    def presample_news(self, params: Params, variance: Array) -> News:
        """Compute the news of each period before the sample, given the variance assumed there.

        The default is the average of ``news`` over the two shocks +σ and −σ.
        """
        level, size = self.to_level(params, variance), jnp.sqrt(variance)
        up, down = self.news(params, size, level), self.news(params, -size, level)
        return jax.tree.map(lambda a, b: (a + b) / 2, up, down)

    def sample_news(self, params: Params, shock: Array) -> News | None:
        """Compute one shock's news without a level, to be averaged under ``presample="sample"``.

        The average over the sample is then the news before it. None leaves that to
        ``presample_news`` at the mean squared shock.
        """
        return None

    def intercept(self, params: Params) -> Array:
        """Compute the expected next level when all earlier levels are zero, such as ω in GARCH.

        The default integrates ``step`` over the error distribution by quadrature.
        """
        return expected_level.intercept(self, params)

    def variance_x_term(self, params: Params, x: Params) -> Scalar:
        """Compute what the variance regressors add to the level: by default, a linear term.

        ``x`` has one value of each regressor under the name of its coefficient. It may hold the
        mean's regressors too, which must be ignored.
        """
        return sum(params[name] * x[name] for name in with_prefix(x, "variance["))

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        """Build the formulas behind ``unconditional_moments``, or return None if there are none.

        ``params`` and ``regressor_means`` have known values here, and are never traced.
        """
        return None

    # What ``VarianceModel`` supplies.

    # The methods that join the variance equation to the mean.
    _filter_method_names: ClassVar[tuple[str, ...]] = (
        "observe",
        "generate",
        "follow",
        "_predict",
        "_update",
    )

    @property
    @abstractmethod
    def mean_equation(self) -> ARMA:
        """The conditional mean."""

    @property
    @abstractmethod
    def distribution(self) -> Distribution:
        """The distribution of the standardised errors."""


def with_prefix(names: Iterable[str], prefix: str) -> list[str]:
    """Select the names that start with ``prefix``, such as ``"mean["``."""
    return [name for name in names if name.startswith(prefix)]
