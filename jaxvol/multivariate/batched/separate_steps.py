"""The second step for many tables, one after another, for the forms of DCC that have no lanes."""

from collections.abc import Sequence

import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.errors import InputError
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.batched.correlation_fits import refuse_dependent
from jaxvol.multivariate.batched.stacked_tables import (
    FirstSteps,
    Outcomes,
    Sensitivities,
    StackedTables,
)
from jaxvol.multivariate.correlation_fit import CorrelationFit, sample_of
from jaxvol.multivariate.correlation_influence import EarlierEstimates, influence_blocks
from jaxvol.runtime.threads import stop_if_abandoned
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution


class SeparateSteps:
    """Does as ``SecondSteps``, by the ``CorrelationFit`` of each table.

    Attributes
    ----------
    tables
        The numbers of the tables that have a first step.
    values
        Their correlations, pair by pair, then the recursion's k estimates, as (tables, pairs + k).
    """

    def __init__(
        self,
        tables: StackedTables,
        first: FirstSteps,
        settings: Settings,
        held: Floats,
        shift: Floats,
        outcomes: Outcomes,
        *,
        composite: bool,
    ) -> None:
        dynamics, self._time = Dynamics.of(tables.layout.model), first.z.shape[1]
        refuse_dependent(tables, first.z, "standardised residuals", outcomes)
        weight = tables.weight * ~np.asarray(first.excluded)
        self._fits: dict[int, tuple[CorrelationFit, Positions]] = {}
        for table in np.flatnonzero(~outcomes.void).tolist():
            stop_if_abandoned()
            z, moved = first.z[table], np.where(np.isnan(held), shift[table], 0.0)
            rows = np.flatnonzero(np.isfinite(z).all(axis=1))
            sample = sample_of(z[rows], weight[table, rows], held, composite=composite, shift=moved)
            try:
                fit = CorrelationFit(dynamics, sample, settings)
            except InputError as error:
                outcomes.refuse_input(table, error)
                continue
            solution = Solution._make(np.asarray(field)[None] for field in fit.solution)
            outcomes.add("the correlations", solution, range(table, table + 1))
            if not outcomes.void[table]:
                self._fits[table] = fit, rows
        self.tables = np.array(list(self._fits), np.intp)
        size = len(held) * (len(held) - 1) // 2 + len(dynamics.parameters)
        self.values = np.reshape([fit.values for fit, _ in self._fits.values()], (-1, size))

    def influence(self, groups: Sequence[Sensitivities]) -> Floats:
        """Return the influence functions of ``values``, of shape (tables, time, pairs + k)."""
        found = np.empty((len(self.tables), self._time, self.values.shape[1]))
        for place, (fit, rows) in enumerate(self._fits.values()):
            own = [EarlierEstimates(x.columns, x.influence[place], x.slopes[place]) for x in groups]
            found[place] = np.hstack(list(influence_blocks(fit, own, rows, self._time)))
        return found
