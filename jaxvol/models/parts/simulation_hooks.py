"""The optional part of a model that simulates it."""

from collections.abc import Mapping

from jax import Array

from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.models.parameter import Params
from jaxvol.models.step_output import State


class SimulationHooks:
    """The hooks behind ``simulate`` and ``monte_carlo``.

    Write ``noise``, ``begin_simulation`` and ``generate`` together. Without them, simulating
    raises an ``InputError``. ``check_simulation`` and ``default_burn`` are optional.
    """

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        """The random input of ``nobs`` simulated steps, stacked along time."""
        raise self._cannot_simulate()

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> State:
        """The state in which a simulation starts, given its first row of regressors."""
        raise self._cannot_simulate()

    def generate(
        self, params: Params, state: State, row: Row, noise: Array
    ) -> tuple[State, Array, Array]:
        """One simulated step: the next state, the observation and its conditional variance."""
        raise self._cannot_simulate()

    def check_simulation(self, params: Mapping[str, float], rows: Row) -> None:
        """Raise if these parameters cannot be simulated on these rows, saying why not."""

    @property
    def default_burn(self) -> int:
        """How many simulated steps are thrown away unless the user says otherwise."""
        return 500

    def _cannot_simulate(self) -> InputError:
        return InputError(
            f"{type(self).__name__} cannot be simulated: "
            "define its noise, begin_simulation and generate."
        )
