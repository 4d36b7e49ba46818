"""The optional part of a model that forecasts it."""

from typing import TYPE_CHECKING, ClassVar

from jax import Array

from jaxvol.data.series import Row
from jaxvol.models.inheritance import keeps_default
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
    - ``state_for_horizon`` spares each simulated path a copy of a long history.
    - ``expected_variances`` and ``mean_responses`` give exact moments at every horizon.
    - ``with_further_noise`` serves a model that draws more at each step than its one error.

    Attributes
    ----------
    has_predictive_density : bool
        Whether a model without an ``error_law`` has an exact density as the term of ``observe``,
        from which the first step's value at risk is then computed.
    """

    has_predictive_density: ClassVar[bool] = False

    @property
    def error_law(self) -> "Distribution | None":
        """The distribution of z = resid / σ, or None if that is not the same at every step."""
        return None

    def follow(
        self, params: Params, state: State, row: Row, z: Array
    ) -> tuple[State, Array, Array]:
        """Simulate one step from a state of the filter, with the standardised error ``z``.

        ``z`` has shape () and comes from ``error_law`` or from the fit's residuals. ``row`` and
        the result are as in ``generate``: the next state, the observation and its variance.
        """
        return self.generate(params, state, row, z)

    def with_further_noise(self, params: Params, key: Array, z: Array) -> Array:
        """Complete standardised errors, of shape (n,), to n rows of ``noise``.

        A model that writes this has its forecasts simulated by ``generate``, from a state of the
        filter. Its ``follow`` then holds the further noise at its mean.
        """
        return z

    @property
    def is_driven_by_one_error(self) -> bool:
        """Whether one standardised error a step decides a path, so that ``follow`` simulates it.

        :meta private:
        """
        return self.error_law is not None and keeps_default(type(self), "with_further_noise")

    def begin_forecast(self, params: Params, state: State, key: Array) -> State:
        """Build the state in which one simulated path starts, from the filter's last state.

        A model with a hidden variance draws it here, with the path's own JAX key ``key``.
        """
        return self.simulator_state(state)

    def state_for_horizon(self, params: Params, state: State, horizon: int) -> State:
        """Reduce a state of the filter to one that gives the same next ``horizon`` steps."""
        return state

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        """Compute the expected conditional variance of each coming row, of shape (horizon,).

        ``state`` is the filter's last, and ``rows`` has the coming regressors and time gaps, of
        shape (horizon,). None or NaN says that there is no formula, so that paths are simulated.
        """
        return None

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        """Compute the effect of a unit shock on y after 0, 1, ... rows, of shape (horizon,).

        None says that the mean is not linear in the shocks, so that its forecast is simulated.
        """
        return None
