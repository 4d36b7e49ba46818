"""Multi-path general-to-specific search in one linear regression, of n rows and k columns.

The search follows Sucarrat and Escribano (2012). Deleting a term is a rank-one change to the
inverse of X′X, so no model is fitted afresh. Paths that reach the same state share what follows.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import chdtrc, stdtr

from jaxvol.array_types import Bools, Floats
from jaxvol.stats.serial import ljung_box

# What can become of a column that a path tries to delete.
DELETED = "deleted"
FAILED_DIAGNOSTICS = "kept: the diagnostics fail without it"
FAILED_BACKTEST = "kept: the backtest rejects"


class RegressionErrors(Protocol):
    """What a regression's residuals, of shape (n,), imply for the model that it stands for."""

    def standardised(self, resid: Floats) -> Floats:
        """Return the model's standardised residuals, of shape (n,), up to any factor."""

    def loglik(self, resid: Floats, size: int) -> float:
        """Return the log-likelihood of the model, which has ``size`` columns."""


class SearchRules(NamedTuple):
    """The tests by which a search decides.

    Attributes
    ----------
    significance, backtest, diagnostic_level
        The levels of the t-tests, of the backtest and of the Ljung-Box tests.
    lags
        The number of lags of each Ljung-Box test, by the power of the standardised residuals.
    white
        Whether the t-tests and the backtest use White's covariance.
    """

    significance: float
    backtest: float
    diagnostic_level: float
    lags: Mapping[int, int]
    white: bool


class DeletionStep(NamedTuple):
    """A column that a path tried to delete, what became of it, and its p-value at that point."""

    column: int
    action: str
    pvalue: float


class TerminalModel(NamedTuple):
    """A model at which a path ends, or the general model from which they all start.

    Attributes
    ----------
    columns
        The indices of the columns that it has.
    loglik, schwarz
        Its log-likelihood, and its Schwarz criterion divided by n.
    diagnostics
        The p-value of each Ljung-Box test, by the power of the standardised residuals.
    """

    columns: tuple[int, ...]
    loglik: float
    schwarz: float
    diagnostics: dict[int, float]


class _RestrictedEstimates(NamedTuple):
    """Estimates, given that some of them are zero.

    Attributes
    ----------
    beta
        The coefficients, of shape (k,).
    matrix
        Their covariance, or a multiple of it such as the inverse of X′X, of shape (k, k).
    """

    beta: Floats
    matrix: Floats

    def without(self, j: int) -> "_RestrictedEstimates":
        """Return the estimates given that coefficient j is zero too."""
        row = self.matrix[j]
        column = row / row[j]
        # BLAS's rank-one update, matrix − outer(row, column), makes no temporary matrix.
        matrix = dger(-1.0, column, row, a=self.matrix.T).T
        return _RestrictedEstimates(self.beta - column * self.beta[j], matrix)

    def wald_increment(self, j: int) -> float:
        """Return what setting coefficient j to zero adds to the Wald statistic."""
        return float(self.beta[j] ** 2 / self.matrix[j, j])


class _Submodel(NamedTuple):
    """The regression on some of the columns.

    Attributes
    ----------
    active, size
        Which columns it has, of shape (k,), and how many.
    estimates
        Its coefficients, with the inverse of X′X as their matrix.
    resid
        Its residuals, of shape (n,).
    """

    active: Bools
    size: int
    estimates: _RestrictedEstimates
    resid: Floats


class MultiPathSearch:
    """A general regression, and the search from it.

    Parameters
    ----------
    target : array of shape (n,)
        The regressand.
    design : array of shape (n, k)
        The regressors, which must not be collinear.
    errors : RegressionErrors
        Gives the standardised residuals for the diagnostics, and the likelihood for the criterion.
    rules : SearchRules
        The tests and their levels.
    """

    def __init__(
        self, target: Floats, design: Floats, errors: RegressionErrors, rules: SearchRules
    ) -> None:
        self._target, self._errors, self._rules = target, errors, rules
        # One regressor a row, scaled to unit length, which changes no test.
        self._columns = np.ascontiguousarray((design / np.linalg.norm(design, axis=0)).T)
        size = len(self._columns)
        factor = np.asarray(np.linalg.qr(np.vstack([self._columns, target]).T, mode="r"))
        root = np.linalg.inv(factor[:size, :size])
        estimates = _RestrictedEstimates(root @ factor[:size, size], root @ root.T)
        self._general = self._submodel(np.ones(size, bool), estimates)
        # The remaining steps and the end of a path, by its active columns and its candidates.
        self._continuations: dict[bytes, tuple[list[DeletionStep], _Submodel]] = {}

    @property
    def general(self) -> TerminalModel:
        """The model with every column."""
        return self._terminal(self._general)

    def run(
        self, protected: Collection[int]
    ) -> tuple[list[list[DeletionStep]], list[TerminalModel]]:
        """Follow a path from each insignificant column that is not ``protected``.

        Return the steps of each path, and the distinct terminal models in the order in which they
        were found. The first is the model with no insignificant column, if it passes the tests.
        """
        general = self._general
        deletable = np.array([j not in protected for j in range(len(general.active))])
        pvalues = [self._pvalue(general, x) for x in self._squared_t_ratios(general, deletable)]
        insignificant = [j for j, p in enumerate(pvalues) if p > self._rules.significance]
        if not insignificant:
            return [], [self.general]

        backtest = _RestrictedEstimates(general.estimates.beta, self._covariance(general))
        paths, ends = [], []
        if (one_cut := self._delete_at_once(insignificant, backtest)) is not None:
            ends.append(one_cut)
        for j in insignificant:
            steps, end = self._follow_path(
                general, deletable, j, pvalues[j], backtest, wald=0.0, tried=1
            )
            paths.append(steps)
            ends.append(end)
        distinct = {end.active.tobytes(): end for end in ends}
        return paths, [self._terminal(end) for end in distinct.values()]

    def _delete_at_once(
        self, columns: list[int], backtest: _RestrictedEstimates
    ) -> _Submodel | None:
        """Return the model without these columns, or None if it fails any test."""
        model, wald = self._general, 0.0
        for j in columns:
            wald += backtest.wald_increment(j)
            backtest = backtest.without(j)
            model = self._without(model, j)
        if chdtrc(len(columns), wald) > self._rules.backtest and self._passes_diagnostics(model):
            return model
        return None

    def _follow_path(
        self,
        model: _Submodel,
        candidates: Bools,
        j: int,
        pvalue: float,
        backtest: _RestrictedEstimates,
        *,
        wald: float,
        tried: int,
    ) -> tuple[list[DeletionStep], _Submodel]:
        """Try to delete column j from ``model``, and return the path's steps from here and its end.

        Parameters
        ----------
        model
            Where the path stands.
        candidates
            The columns that it may still try, of shape (k,).
        j, pvalue
            The column to try, and its p-value in ``model``.
        backtest, wald
            The general model's estimates given that every column tried before j is zero, whether or
            not it was deleted, and the Wald statistic of those restrictions.
        tried
            How many columns have been tried, counting j. The first needs no backtest.
        """
        wald += backtest.wald_increment(j)
        candidates = candidates.copy()
        candidates[j] = False
        action = FAILED_BACKTEST
        if tried == 1 or chdtrc(tried, wald) > self._rules.backtest:
            smaller = self._without(model, j)
            if self._passes_diagnostics(smaller):
                model, action = smaller, DELETED
            else:
                action = FAILED_DIAGNOSTICS

        state = model.active.tobytes() + candidates.tobytes()
        if state not in self._continuations:
            ratios = self._squared_t_ratios(model, candidates)
            weakest = int(ratios.argmin())
            p = self._pvalue(model, ratios[weakest])
            if p > self._rules.significance:
                self._continuations[state] = self._follow_path(
                    model, candidates, weakest, p, backtest.without(j), wald=wald, tried=tried + 1
                )
            else:
                self._continuations[state] = [], model
        steps, end = self._continuations[state]
        return [DeletionStep(j, action, pvalue), *steps], end

    def _without(self, model: _Submodel, j: int) -> _Submodel:
        """Return the regression with column j deleted."""
        active = model.active.copy()
        active[j] = False
        return self._submodel(active, model.estimates.without(j))

    def _submodel(self, active: Bools, estimates: _RestrictedEstimates) -> _Submodel:
        """Complete the estimates on the ``active`` columns with their residuals."""
        resid = self._target - (estimates.beta * active) @ self._columns
        return _Submodel(active, int(np.count_nonzero(active)), estimates, resid)

    def _covariance(self, model: _Submodel) -> Floats:
        """Return the ordinary or White's covariance of the coefficients, of shape (k, k)."""
        inverse, resid = model.estimates.matrix, model.resid
        if not self._rules.white:
            return np.asarray(inverse * (resid @ resid / (len(resid) - model.size)))
        influence = inverse[:, model.active] @ self._columns[model.active] * resid
        return np.asarray(influence @ influence.T)

    def _squared_t_ratios(self, model: _Submodel, wanted: Bools) -> Floats:
        """Return the squared t-ratios, of shape (k,), with infinity where not ``wanted``."""
        variances, ratios = self._covariance(model).diagonal(), np.full(len(wanted), np.inf)
        np.divide(model.estimates.beta**2, variances, out=ratios, where=wanted)
        return ratios

    def _pvalue(self, model: _Submodel, squared_ratio: float) -> float:
        """Return the two-sided p-value of a squared t-ratio, from Student's distribution."""
        return float(2 * stdtr(len(model.resid) - model.size, -math.sqrt(squared_ratio)))

    def _diagnostics(self, model: _Submodel) -> dict[int, float]:
        """Return each Ljung-Box p-value, by the power of the standardised residuals."""
        if not self._rules.lags:
            return {}
        z = self._errors.standardised(model.resid)
        return {
            power: float(chdtrc(lags, ljung_box(z**power, lags)))
            for power, lags in self._rules.lags.items()
        }

    def _passes_diagnostics(self, model: _Submodel) -> bool:
        return all(p > self._rules.diagnostic_level for p in self._diagnostics(model).values())

    def _terminal(self, model: _Submodel) -> TerminalModel:
        """Compute a model's likelihood, criterion and diagnostics for the record."""
        columns, count = tuple(np.flatnonzero(model.active).tolist()), len(model.resid)
        loglik = self._errors.loglik(model.resid, model.size)
        schwarz = (model.size * np.log(count) - 2 * loglik) / count
        return TerminalModel(columns, loglik, float(schwarz), self._diagnostics(model))
