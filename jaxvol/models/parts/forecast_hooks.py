"""The optional part of a model that forecasts it."""

from typing import TYPE_CHECKING

from jax import Array

from jaxvol.data.series import Row
from jaxvol.models.parameter import Params
from jaxvol.models.parts.simulation_hooks import SimulationHooks
from jaxvol.models.step_output import State

if TYPE_CHECKING:
    from jaxvol.models.distributions import Distribution


class ForecastHooks(SimulationHooks):
    """The hooks behind forecasts and risk measures.

    A model that can be simulated is forecast by simulation with none of these. Each adds to that:

    - ``error_law`` gives the first step's value at risk without simulation. Write ``follow`` with
      it, unless ``generate`` takes the filter's state and one standardised error.
    - ``begin_forecast`` serves a model whose simulator has another state than its filter.
    - ``expected_variances`` and ``mean_responses`` give exact moments at every horizon.
    """

    @property
    def error_law(self) -> "Distribution | None":
        """The law of a residual over its conditional standard deviation, if it is always one."""
        return None

    def follow(
        self, params: Params, state: State, row: Row, z: Array
    ) -> tuple[State, Array, Array]:
        """As ``generate``, from a filter's state and with an error of that law."""
        return self.generate(params, state, row, z)

    def begin_forecast(self, params: Params, state: State, key: Array) -> State:
        """The state from which one path of a forecast starts, given the filter's last."""
        return state

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        """The expected variance of each row after a filter's state; None or NaN with no formula."""
        return None

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        """The effect of a unit shock on the observation 0, 1, ... rows later, if it is linear."""
        return None
