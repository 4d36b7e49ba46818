"""The covariance matrices of a fitted BEKK along its data, in the place of a second step."""

from collections.abc import Iterator, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.panel import Panel
from jaxvol.models.bekk import BEKKFilter, Equation
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.first_step import ConvergenceReport, ParameterGroup, on_rows, padded
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime import loops
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort


class Covariances:
    """Answers as a ``SecondStep`` does that has no parameters of its own.

    Attributes
    ----------
    fit, filter, equation
        The fit of the joint likelihood, its model, and its estimates as matrices.
    rows
        The positions of the rows that all series have: the fitted ones, and any later.
    path
        H at each of them and at the row after, of shape (rows + 1, n, n).
    resid, volatility
        As in ``FirstStep``.
    """

    convergence = ConvergenceReport()
    values, free = np.zeros(0), np.zeros(0, bool)
    composite = unidentified = False

    def __init__(self, fit: Fit, panel: Panel) -> None:
        model = state_of(fit).model
        assert isinstance(model, BEKKFilter)
        self.fit, self.filter = fit, model
        self.equation = model.equation(dict(zip(fit.params.index, fit.params, strict=True)))
        self.rows: Positions = panel.positions(0)
        self.nobs, self.loglik = fit.nobs, fit.loglikelihood
        shocks, total = panel.y.values[self.rows] - self.equation.mean, len(panel.y.index)
        self.path = along(self.equation, shocks, self.nobs)
        self.resid = on_rows(shocks, self.rows, total, np.nan)
        self.volatility = on_rows(np.sqrt(self.path.diagonal(0, 1, 2)), self.rows, total, np.nan)

    @property
    def target(self) -> Floats:
        """The correlations of the long-run covariance matrix, or NaN if there is none."""
        with np.errstate(invalid="ignore"):
            return np.asarray(unit_diagonal(as_operand(long_run(self.equation))))

    def carried_on(self, panel: Panel) -> Self:
        """Return the same estimates and start-up along a panel that has later rows too."""
        return type(self)(self.fit, panel)

    def matrices(self, columns: Sequence[int]) -> Floats:
        """Return the correlations of m of the series at each of ``rows``, as (rows, m, m)."""
        return np.asarray(unit_diagonal(as_operand(self.path[:-1, columns][..., columns])))

    def influence(self, groups: Sequence[ParameterGroup]) -> Iterator[Floats]:
        """Yield nothing, since all the estimates are the first step's."""
        yield from ()


def along(equation: Equation, shocks: Floats, fitted: int) -> Floats:
    """Return H before each of the shocks, of shape (rows, n), and after the last.

    The first is the mean product of the first ``fitted`` of them.
    """
    first, longer = shocks[:fitted].T @ shocks[:fitted] / fitted, np.pad(shocks, ((0, 1), (0, 0)))
    return np.asarray(call(_along, equation, first, padded(longer), effort=Effort.SOME))[
        : len(longer)
    ]


def _along(equation: Equation, first: Array, shocks: Array) -> Array:
    return jnp.asarray(loops.scan(lambda h, e: (equation.advance(h, e), h), first, shocks)[1])


def persistence_of(equation: Equation) -> float:
    """Return the spectral radius of A ⊗ A + G ⊗ G, for an equation of NumPy arrays."""
    return float(np.abs(np.linalg.eigvals(equation.slope())).max())


def long_run(equation: Equation) -> Floats:
    """Return the mean of H, of shape (n, n), which is infinite from a persistence of 1."""
    constant, slope = np.asarray(equation.constant), np.asarray(equation.slope())
    if persistence_of(equation) > 1 - 1e-9:
        return np.full(constant.shape, np.inf)
    return np.linalg.solve(np.eye(len(slope)) - slope, constant.ravel()).reshape(constant.shape)
