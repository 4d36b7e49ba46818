"""Multi-path general-to-specific search in one linear regression.

Deleting a term is a rank-one change to the inverse of X′X, so no model is fitted afresh. Paths
that reach the same state share what follows.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dger
from scipy.special import chdtrc, stdtr

from jaxvol.array_types import Floats
from jaxvol.stats.serial import ljung_box

DELETED = "deleted"
FAILED_DIAGNOSTICS = "kept: the diagnostics fail without it"
FAILED_BACKTEST = "kept: the backtest rejects"


class SearchRules(NamedTuple):
    """How a search decides.

    Attributes:
        significance, backtest, diagnostic: The levels of the three kinds of test.
        lags: Those of the Ljung-Box tests, by the power of the standardised residuals.
        white: Whether the tests use White's covariance.
    """

    significance: float
    backtest: float
    diagnostic: float
    lags: Mapping[int, int]
    white: bool


class DeletionStep(NamedTuple):
    """What became of a column, and its p-value at that point."""

    column: int
    action: str
    pvalue: float


class TerminalModel(NamedTuple):
    """A model at which a path ends."""

    columns: tuple[int, ...]
    loglik: float
    schwarz: float
    diagnostics: dict[int, float]


class _Tableau(NamedTuple):
    """Estimates and a matrix like their covariance, given that some of them are zero."""

    beta: Floats
    matrix: Floats

    def without(self, j: int) -> "_Tableau":
        row = self.matrix[j]
        column = row / row[j]
        matrix = dger(-1.0, column, row, a=self.matrix.T).T
        return _Tableau(self.beta - column * self.beta[j], matrix)

    def gain(self, j: int) -> float:
        """What setting estimate j to zero adds to the Wald statistic."""
        return float(self.beta[j] ** 2 / self.matrix[j, j])


class _Submodel(NamedTuple):
    active: NDArray[np.bool_]
    tableau: _Tableau
    resid: Floats
    size: int


class MultiPathSearch:
    """A regression with no collinear columns, and the search from it.

    ``judge`` takes a model's residuals and its number of columns. It gives the standardised
    residuals, up to any factor, and a function that computes the log-likelihood.
    """

    def __init__(
        self,
        target: Floats,
        design: Floats,
        judge: Callable[[Floats, int], tuple[Floats, Callable[[], float]]],
        rules: SearchRules,
    ) -> None:
        self._target, self._judge, self._rules = target, judge, rules
        self._columns = np.ascontiguousarray((design / np.linalg.norm(design, axis=0)).T)
        size = len(self._columns)
        factor: Any = np.linalg.qr(np.vstack([self._columns, target]).T, mode="r")
        root = np.linalg.inv(factor[:size, :size])
        tableau = _Tableau(root @ factor[:size, size], root @ root.T)
        self._general = self._model(np.ones(size, bool), tableau)
        self._paths: dict[bytes, tuple[list[DeletionStep], _Submodel]] = {}

    @property
    def general(self) -> TerminalModel:
        """The model with every column."""
        return self._terminal(self._general)

    def run(
        self, protected: Collection[int]
    ) -> tuple[list[list[DeletionStep]], list[TerminalModel]]:
        """The paths, and the distinct terminals in the order in which they were found."""
        general = self._general
        deletable = np.array([j not in protected for j in range(len(general.active))])
        pvalues = [self._pvalue(general, ratio) for ratio in self._ratios(general, deletable)]
        weak = [j for j, p in enumerate(pvalues) if p > self._rules.significance]
        if not weak:
            return [], [self.general]

        backtest = _Tableau(general.tableau.beta, self._covariance(general))
        paths, ends = [], self._one_cut(weak, backtest)
        for j in weak:
            steps, end = self._delete(general, deletable, backtest, 0.0, j, pvalues[j], 1)
            paths.append(steps)
            ends.append(end)
        distinct = {end.active.tobytes(): end for end in ends}
        return paths, [self._terminal(end) for end in distinct.values()]

    def _one_cut(self, weak: list[int], backtest: _Tableau) -> list[_Submodel]:
        """The model with none of the weak columns, if it passes."""
        model, wald = self._general, 0.0
        for j in weak:
            wald, backtest, model = (
                wald + backtest.gain(j),
                backtest.without(j),
                self._less(model, j),
            )
        passes = chdtrc(len(weak), wald) > self._rules.backtest and self._passes(model)
        return [model] * bool(passes)

    def _delete(
        self,
        model: _Submodel,
        candidates: NDArray[np.bool_],
        backtest: _Tableau,
        wald: float,
        j: int,
        pvalue: float,
        tried: int,
    ) -> tuple[list[DeletionStep], _Submodel]:
        """Try to delete column j, and follow the path to its end.

        ``wald`` tests every column that was tried before j, whether or not it was deleted. With j
        they number ``tried``. The first of a path needs no backtest.
        """
        wald, candidates = wald + backtest.gain(j), candidates.copy()
        candidates[j] = False
        action = FAILED_BACKTEST
        if tried == 1 or chdtrc(tried, wald) > self._rules.backtest:
            smaller = self._less(model, j)
            model, action = (
                (smaller, DELETED) if self._passes(smaller) else (model, FAILED_DIAGNOSTICS)
            )

        state = model.active.tobytes() + candidates.tobytes()
        if state not in self._paths:
            ratios = self._ratios(model, candidates)
            k, self._paths[state] = int(ratios.argmin()), ([], model)
            if (weakest := self._pvalue(model, ratios[k])) > self._rules.significance:
                following = backtest.without(j), wald, k, weakest, tried + 1
                self._paths[state] = self._delete(model, candidates, *following)
        steps, end = self._paths[state]
        return [DeletionStep(j, action, pvalue), *steps], end

    def _less(self, model: _Submodel, j: int) -> _Submodel:
        active = model.active.copy()
        active[j] = False
        return self._model(active, model.tableau.without(j))

    def _model(self, active: NDArray[np.bool_], tableau: _Tableau) -> _Submodel:
        resid = self._target - (tableau.beta * active) @ self._columns
        return _Submodel(active, tableau, resid, int(np.count_nonzero(active)))

    def _covariance(self, model: _Submodel) -> Floats:
        inverse, resid = model.tableau.matrix, model.resid
        if not self._rules.white:
            return np.asarray(inverse * (resid @ resid / (len(resid) - model.size)))
        influence = inverse[:, model.active] @ self._columns[model.active] * resid
        return np.asarray(influence @ influence.T)

    def _ratios(self, model: _Submodel, wanted: NDArray[np.bool_]) -> Floats:
        """The squared t-ratios of the wanted columns, and infinity for the others."""
        variances, ratios = self._covariance(model).diagonal(), np.full(len(wanted), np.inf)
        np.divide(model.tableau.beta**2, variances, out=ratios, where=wanted)
        return ratios

    def _pvalue(self, model: _Submodel, ratio: float) -> float:
        return float(2 * stdtr(len(model.resid) - model.size, -math.sqrt(ratio)))

    def _diagnostics(self, model: _Submodel) -> dict[int, float]:
        if not self._rules.lags:
            return {}
        z = self._judge(model.resid, model.size)[0]
        return {
            power: float(chdtrc(lags, ljung_box(z**power, lags)))
            for power, lags in self._rules.lags.items()
        }

    def _passes(self, model: _Submodel) -> bool:
        return all(p > self._rules.diagnostic for p in self._diagnostics(model).values())

    def _terminal(self, model: _Submodel) -> TerminalModel:
        columns, count = tuple(np.flatnonzero(model.active).tolist()), len(model.resid)
        loglik = self._judge(model.resid, len(columns))[1]()
        schwarz = (len(columns) * np.log(count) - 2 * loglik) / count
        return TerminalModel(columns, loglik, float(schwarz), self._diagnostics(model))
