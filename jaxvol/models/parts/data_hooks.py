"""The optional part of a model that reads, makes or shows series other than the returns."""

from typing import ClassVar

from jax import Array

from jaxvol.data.periods import Periods
from jaxvol.data.series import Regressors, Row
from jaxvol.models.parameter import Params
from jaxvol.models.step_output import State


class DataHooks:
    """The hooks of a model with a second observed series, with periods, or with components.

    - Data: ``uses_realized`` and ``midas_periods`` say what the rows must hold, and
      ``absorbed_regressors`` which regressors need no coefficient.
    - Simulation: ``simulated_beside`` gives whatever else a step has drawn.
    - Results: ``component_values`` and ``smoothed_components`` fill ``Fit.components``.

    Attributes
    ----------
    uses_realized : bool
        Whether the likelihood is a joint one with a realized variance, which ``observe`` then
        finds in ``row.realized``, and ``simulated_beside`` must give under that name.
    """

    uses_realized: ClassVar[bool] = False

    @property
    def midas_periods(self) -> Periods | None:
        """The low-frequency periods whose numbers ``observe`` finds in ``row.period``, or None.

        The rows of the first ``lags`` periods must get a term of zero and a variance of NaN.
        """
        return None

    def absorbed_regressors(self, regressors: Regressors) -> tuple[str, ...]:
        """Name the regressors that the model reads with no coefficient of their own."""
        return ()

    def simulated_beside(self, state: State) -> dict[str, Array]:
        """Name the other values, each of shape (), of the step of ``generate`` that left ``state``.

        They become ``Simulation.beside``.
        """
        return {}

    def component_values(self, params: Params, state: State, row: Row) -> dict[str, Array]:
        """Name the parts, each of shape (), of one row's prediction. See ``observe``."""
        return {}

    def smoothed_components(
        self, params: Params, components: dict[str, Array], is_real: Array
    ) -> dict[str, Array]:
        """Add to the ``component_values`` of all rows any that depend on later rows too.

        Each has shape (T − skip,), as has ``is_real``, which is False on the padding.
        """
        return components
