"""The methods that a subclass of ``VarianceModel`` writes: five required, the rest optional."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.data.series import Regressors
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
    otherwise. Parameters, shocks and levels are all arrays of shape (). Derive a model from
    ``VarianceModel``, which adds everything else.
    """

    # What every equation writes.

    @abstractmethod
    def variance_parameters(self) -> Sequence[Parameter]:
        """The parameters of the variance equation."""

    @abstractmethod
    def starts(self, kurtosis: Array) -> Sequence[Mapping[str, Scalar]]:
        """Starting points for data of unit variance and this kurtosis. Spread them widely."""

    @abstractmethod
    def news(self, params: Params, shock: Array, level: Array) -> News:
        """What the equation keeps of a shock that arrived at this level."""

    @abstractmethod
    def step(self, params: Params, news: Sequence[News], levels: Lags) -> Array:
        """The next level, from the latest news and levels, newest first."""

    @abstractmethod
    def persistence(self, params: Params) -> Scalar:
        """The slope of the expected level in the levels before it."""

    # What an equation may override.

    kinked: ClassVar[bool] = False
    max_parameters: ClassVar[int] = checks.MAX_PARAMETERS

    @property
    def lags(self) -> tuple[int, int]:
        """How many lags of news and of levels ``step`` receives."""
        return 1, 1

    def to_level(self, params: Params, variance: Array) -> Array:
        """The level that stands for a variance."""
        return variance

    def to_variance(self, params: Params, level: Array) -> Array:
        """The variance that a level stands for."""
        return level

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        """z and ln σ². Worth overriding where the level gives them more cheaply."""
        variance = self.to_variance(params, level)
        return shock * inverse_root(variance), log(variance)

    def presample_news(self, params: Params, variance: Array) -> News:
        """The news before the sample: that of a one-sigma shock, averaged over its sign."""
        level, size = self.to_level(params, variance), jnp.sqrt(variance)
        up, down = self.news(params, size, level), self.news(params, -size, level)
        return jax.tree.map(lambda a, b: (a + b) / 2, up, down)

    def sample_news(self, params: Params, shock: Array) -> News | None:
        """News to average over the sample under ``presample="sample"``.

        None leaves it to ``presample_news`` at the mean squared shock.
        """
        return None

    def intercept(self, params: Params) -> Array:
        """The expected next level when all earlier levels are zero."""
        return expected_level.intercept(self, params)

    def variance_x_term(self, params: Params, x: Params) -> Scalar:
        """What the variance regressors among ``x`` add to the level."""
        return sum(params[name] * x[name] for name in with_prefix(x, "variance["))

    def absorbed_regressors(self, regressors: Regressors) -> tuple[str, ...]:
        """The regressors that ``variance_x_term`` reads without a coefficient of their own."""
        return ()

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        """The stationary law of the shocks at known parameters, if formulas give it."""
        return None

    # What ``VarianceModel`` supplies.

    # The methods that join the variance equation to the mean.
    _filter: ClassVar[tuple[str, ...]] = ("observe", "generate", "follow", "_predict", "_update")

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
