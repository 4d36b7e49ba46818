"""The optional part of a model that simulates it."""

from collections.abc import Mapping

import jax
from jax import Array

from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.models.derivatives import inputs_of_jumps, without_derivative
from jaxvol.models.parameter import Params
from jaxvol.models.step_output import State


class SimulationHooks:
    """The hooks behind ``simulate``, ``sample_path``, ``monte_carlo`` and ``indirect_inference``.

    Write ``noise``, ``begin_simulation`` and ``generate`` together. Without them, simulating
    raises an ``InputError``. The rest are optional.
    """

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        """Draw the random input of ``nobs`` steps from the JAX key ``key``.

        The result has shape (nobs, ...), and ``generate`` receives one row of it at each step.
        """
        raise self._cannot_simulate()

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> State:
        """Build the state in which a simulation starts. It need not be of the filter's type.

        ``first`` has the regressors of the first simulated row, and ``regressor_means`` their
        means, each of shape () and under the name of its coefficient. The mean of any
        ``midas_x`` is among them, under that name.
        """
        raise self._cannot_simulate()

    def generate(
        self, params: Params, state: State, row: Row, noise: Array
    ) -> tuple[State, Array, Array]:
        """Simulate one step from ``state``, driven by one row of the result of ``noise``.

        ``row`` has the step's regressors and time gap, and its ``y`` means nothing. Return the
        next state, the observation and its conditional variance, the last two of shape ().
        """
        raise self._cannot_simulate()

    def simulator_state(self, state: State) -> State:
        """Turn a state of the filter into the one that ``generate`` takes, if they differ.

        The residual bootstrap starts there.
        """
        return state

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Array:
        """Draw as ``noise`` does, but so that the result has no jumps as the parameters change.

        Derivatives of a path need that. The default is ``noise`` itself, but it refuses a
        derivative in any parameter that ``noise`` compares or rounds, as a random choice does.
        """
        names = sorted(params)
        traced = jax.make_jaxpr(lambda params: self.noise(params, key, nobs))(dict(params))
        jumping, _ = inputs_of_jumps(traced.jaxpr, [frozenset([name]) for name in names])
        held = {
            name: without_derivative(
                params[name],
                f"The noise of {type(self).__name__} jumps as {name} changes, so a path has no "
                "such derivative. Define a smooth_noise that draws by inversion, or that returns "
                "noise if that is smooth after all.",
            )
            for name in jumping
        }
        return self.noise({**params, **held}, key, nobs)

    def shock_shape(self, params: Params) -> tuple[int, ...]:
        """Return the shape of the shocks that a caller may give for one step, in place of draws.

        The default is that of one row of ``noise``. ``params`` is traced, and has no values.
        """
        try:
            noise = jax.eval_shape(lambda: self.noise(params, jax.random.key(0), 1))
        except InputError:
            return ()
        if not (hasattr(noise, "dtype") and noise.dtype.kind == "f"):
            raise InputError(
                f"{type(self).__name__} takes no shocks, since its noise is not one array of "
                "floats. Define its shock_shape and noise_from_shocks."
            )
        return tuple(noise.shape[1:])

    def noise_from_shocks(self, params: Params, shocks: Array) -> Array:
        """Turn a caller's shocks, of shape (nobs, *shock_shape), into a result of ``noise``."""
        return shocks

    def check_simulation(self, params: Mapping[str, float], rows: Row) -> None:
        """Raise an ``InputError`` that says why, if these parameters cannot be simulated.

        It runs before any tracing. ``params`` has plain floats, and ``rows`` has the regressors
        and time gaps of the sample to be simulated, of shape (nobs,).
        """

    @property
    def default_burn(self) -> int:
        """How many simulated steps are thrown away unless the user says otherwise."""
        return 500

    def _cannot_simulate(self) -> InputError:
        return InputError(
            f"{type(self).__name__} cannot be simulated: "
            "define its noise, begin_simulation and generate."
        )
