"""All that a two-step fit leaves behind. ``MultiFit`` shows it; forecasting and saving take it."""

from dataclasses import dataclass
from functools import cached_property

from jaxvol.array_types import Floats
from jaxvol.data.panel import Panel
from jaxvol.multivariate.bekk.covariances import Covariances
from jaxvol.multivariate.first_step import FirstStep
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.multivariate.second_step import SecondStep


@dataclass(frozen=True, eq=False)
class TwoStepState:
    """A multivariate model with its data and the results of both steps.

    Attributes
    ----------
    layout
        The model, and the names of its parameters.
    panel
        The checked data.
    first, second
        The fitted means and variances, and the fitted correlations.
    fixed
        The full names of the parameters that the user has fixed.
    covariance
        The kind of the first step's standard errors.
    """

    layout: Layout
    panel: Panel
    first: FirstStep
    second: SecondStep | Covariances
    fixed: list[str]
    covariance: str

    @cached_property
    def first_step_params(self) -> dict[str, float]:
        """The first step's estimates by full name, one group after another."""
        return {name: value for group in self.first.groups for name, value in group.params.items()}

    @cached_property
    def second_step_names(self) -> list[str]:
        """The names of the correlations, followed under DCC by those of its recursion."""
        return [name for name in self.layout.entries if name not in self.first_step_params]

    @cached_property
    def params(self) -> dict[str, float]:
        """Every estimate by full name, in the order of the layout."""
        # Constant correlations have no names for the last two values, a and b.
        second = dict(zip(self.second_step_names, self.second.values, strict=False))
        values = self.first_step_params | second
        return {name: values[name] for name in self.layout.entries}

    @property
    def num_params(self) -> int:
        """The number of free parameters in both steps."""
        return sum(group.num_params for group in self.first.groups) + int(self.second.free.sum())

    @property
    def std_resid(self) -> Floats:
        """The standardised residuals, of shape (rows, series), with NaN where there is none."""
        return self.first.resid / self.first.volatility

    def correlation_matrices(self) -> Floats:
        """Return the conditional correlations at ``second.rows``, as (nobs, series, series)."""
        return self.second.matrices(list(range(len(self.layout.labels))))
