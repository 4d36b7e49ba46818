"""The origin of a forecast: a filter's last state, and the rows that are to come.

This is the NumPy side of forecasting. It pads the inputs, runs the compiled functions of
``forecast_paths``, and takes the padding off their results.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxvol.array_types import DataLike, Floats
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.filter import forecast_paths, shocks
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model, State
from jaxvol.runtime.devices import precision
from jaxvol.runtime.padding import pad_rows, rounded_length
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Origin:
    """A model at known parameters, in the state after its last observation.

    Attributes
    ----------
    problem, theta
        The model, and its parameters, of shape (k,).
    state
        The filter's state after the last observation.
    rows
        The regressors and time gaps of the coming rows, each of shape (horizon,).
    pool
        The standardised residuals to resample, or None to draw from the model's distribution.
    """

    problem: Problem
    theta: Floats
    state: State
    rows: Row
    pool: Floats | None

    def analytic_forecast(self) -> Any:
        """Return ``forecast_paths.analytic_forecast`` for the coming rows, in NumPy arrays."""
        arguments = self.problem, self.theta, self.state, self._padded
        found: forecast_paths.AnalyticForecast = call(
            forecast_paths.analytic_forecast, *arguments, static=1
        )
        return self._unpadded(found)

    def paths(self, reps: int, seed: int) -> tuple[Floats, Floats]:
        """Simulate the observations and their variances, each of shape (horizon, reps)."""
        pool = None if self.pool is None else padded_pool(self.pool)
        arguments = self.theta, self.state, self._padded, np.int64(seed), pool
        found: tuple[Floats, Floats] = call(
            forecast_paths.simulate_forecast,
            self.problem,
            reps,
            *arguments,
            static=2,
            effort=Effort.SOME,
        )
        return self._unpadded(found)

    def paths_from(self, given: DataLike, seed: int) -> tuple[Floats, Floats]:
        """Check the caller's shocks, and return the result of ``paths`` that they give."""
        steps = len(self.rows.y)
        step: tuple[int, ...] = ()
        if not self.problem.model.is_driven_by_one_error:
            with precision():
                step = shocks.shape_of_step(self.problem)
        z = shocks.read_shocks(given, steps, step, f"horizon={steps}").reshape(steps, *step, -1)
        rows = self._padded
        arguments = self.theta, self.state, rows, np.int64(seed), pad_rows(z, len(rows.y), 1.0)
        found: tuple[Floats, Floats] = call(
            forecast_paths.forecast_from_shocks,
            self.problem,
            *arguments,
            static=1,
            effort=Effort.SOME,
        )
        return self._unpadded(found)

    def _unpadded(self, found: Tree) -> Tree:
        """Drop the padding from each array of a result that runs along the padded rows."""
        steps, padded = len(self.rows.y), len(self._padded.y)
        cut: Tree = jax.tree.map(lambda x: x[:steps] if len(x) == padded else x, found)
        return cut

    @property
    def _padded(self) -> Row:
        """The rows with the last repeated up to one of a few lengths, since each is compiled."""
        steps = len(self.rows.y)
        extra = rounded_length(steps, 16) - steps
        padded: Row = jax.tree.map(lambda x: np.pad(x, (0, extra), "edge"), self.rows)
        return padded


def resamples(model: Model, rests_on_distribution: bool, method: str) -> bool:
    """Whether a ``method`` of ``Fit.forecast`` draws its errors from the residuals.

    ``rests_on_distribution`` says whether the estimates assumed the model's distribution.
    """
    if method == "historical" and model.error_law is None:
        raise InputError(
            f"{model!r} is not driven by one error a step, so its residuals cannot be "
            'resampled. Use method="simulation".'
        )
    return method == "historical" or (method == "auto" and not rests_on_distribution)


def padded_pool(pool: Floats) -> Floats:
    """Append rows of NaN up to one of a few lengths, as ``forecast_paths.resampled`` takes them."""
    return pad_rows(pool, rounded_length(len(pool), 4096), np.nan)


def standardised(pool: Floats) -> Floats:
    """Shift and scale residuals to mean 0 and variance 1 along the last axis, ignoring NaN."""
    centred = pool - np.nanmean(pool, axis=-1, keepdims=True)
    return np.asarray(centred / np.nanstd(centred, axis=-1, keepdims=True))
