"""What the formulas in this folder ask of a model.

A ``VarianceModel`` satisfies both protocols. They let it use the formulas without the formulas
importing it.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from jax import Array

from jaxvol.data.series import Row
from jaxvol.models.distributions import Distribution
from jaxvol.models.means import Lags
from jaxvol.models.parameter import Params, Scalar
from jaxvol.models.step_output import State

# What a variance equation keeps of one shock: an array or a tuple of them, as the equation chooses.
News = Any


class Equation(Protocol):
    """A variance equation with its error distribution. ``VarianceEquation`` explains each part."""

    _filter_method_names: ClassVar[tuple[str, ...]]

    @property
    def distribution(self) -> Distribution: ...
    @property
    def lag_counts(self) -> tuple[int, int]: ...
    def news(self, params: Params, shock: Array, level: Array) -> News: ...
    def step(self, params: Params, news: Sequence[News], levels: Lags) -> Array: ...
    def persistence(self, params: Params) -> Scalar: ...
    def intercept(self, params: Params) -> Array: ...
    def to_level(self, params: Params, variance: Array) -> Array: ...
    def to_variance(self, params: Params, level: Array) -> Array: ...


class ErrorDriven(Protocol):
    """A model whose filter can be run on standardised errors from a known distribution."""

    @property
    def distribution(self) -> Distribution: ...
    def follow(
        self, params: Params, state: State, row: Row, z: Array
    ) -> tuple[State, Array, Array]: ...
