"""The first step of a ``MultiLogGARCH`` in many tables.

The searches go side by side in the solver's lanes, but each table makes its own passes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.panel import Panel
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.models.log.multi_loggarch import MultiLogGARCH
from jaxvol.multivariate.batched.stacked_tables import (
    FirstSteps,
    Outcomes,
    Sensitivities,
    StackedTables,
)
from jaxvol.multivariate.first_step import FirstStep, VarmaProblem
from jaxvol.multivariate.joint_objective import Estimation, run_together
from jaxvol.multivariate.log.varma_fit import varma_steps
from jaxvol.multivariate.log.varma_options import require_rows
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.padding import pad_rows


@dataclass(frozen=True, eq=False)
class VarmaEstimator:
    """Fits the VARMA form of each table. It has the methods of ``MarginEstimator``."""

    layout: Layout
    varma: VarmaProblem

    @property
    def estimators(self) -> list[Estimator]:
        """No series has an estimator of its own."""
        return []

    @property
    def has_own_code(self) -> bool:
        """Whether the function g or a constraint is the user's own."""
        model = self.layout.margins
        assert isinstance(model, MultiLogGARCH)
        own = (not isinstance(x.key, str) for x in self.varma.problem.extra_constraints)
        return model.g is not None or any(own) or not is_built_in(model)

    def routed(self, count: int, nobs: int, weighted: bool, data: Floats, seed: int) -> Self:
        """Return the estimator as it is, since its search always runs on NumPy."""
        return self

    def solve(self, tables: StackedTables, outcomes: Outcomes) -> FirstSteps:
        """Fit every table, and record any failure in ``outcomes``."""
        layout, (count, time, series) = self.layout, tables.y.shape
        usable = np.flatnonzero(~outcomes.void).tolist()

        def pad(values: ArrayLike) -> Array:
            # One fit pads further, to share its code with more lengths. Many would pay for that.
            return as_operand(pad_rows(np.asarray(values), time))

        def steps(panel: Panel) -> Estimation[FirstStep]:
            require_rows(layout, panel)
            return (yield from varma_steps(layout, panel, self.varma, pad))

        results = run_together(self.varma.problem, [steps(tables.panel(i)) for i in usable])
        names = [name for name, x in layout.entries.items() if x.place and x.block != "rho"]
        params = {name: np.full(count, np.nan) for name in names}
        z, excluded = np.full(tables.y.shape, np.nan), np.zeros((count, time), bool)
        statistics = np.full((2, count, series), np.nan)
        fitted: dict[int, FirstStep] = {}
        for table, first in zip(usable, results, strict=True):
            if isinstance(first, InputError):
                outcomes.refuse_input(table, first)
                continue
            assert first.log_statistics is not None
            fitted[table] = first
            z[table], excluded[table] = first.resid / first.volatility, first.excluded
            statistics[:, table] = first.log_statistics()[:2]
            for group in first.groups:
                for name, value in group.params.items():
                    params[name][table] = value
                if not group.convergence.converged:
                    outcomes.note(table, f"{group.subject}: {group.convergence.status}")

        def sensitivities() -> list[Sensitivities]:
            stacked = []
            for groups in zip(*(first.groups for first in fitted.values()), strict=True):
                arrays = []
                for parts in zip(*(group.sensitivity for group in groups), strict=True):
                    arrays.append(np.zeros((count, *parts[0].shape)))
                    arrays[-1][list(fitted)] = parts
                stacked.append(Sensitivities(list(groups[0].params), groups[0].columns, *arrays))
            return stacked

        return FirstSteps(
            params, z, sensitivities, excluded, lambda: (statistics[0], statistics[1])
        )
