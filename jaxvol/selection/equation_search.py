"""Search the mean or the variance equation of a fitted log-ARCH model.

This module turns the equation into a plain regression, with its diagnostic tests and its
likelihood, and hands that to ``simplification``.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.models.log.logarch import LogARCH
from jaxvol.results.regressions import Equation, mean_equation, variance_equation
from jaxvol.results.single_fit import Fit
from jaxvol.selection.simplification import (
    DeletionStep,
    MultiPathSearch,
    RegressionErrors,
    SearchRules,
    TerminalModel,
)

# Each Ljung-Box test, with the power of the standardised residuals that it takes.
TEST_POWERS = {"ar": 1, "arch": 2}


@dataclass(frozen=True)
class SearchOptions:
    """The checked options of ``gets`` that apply to every equation.

    Attributes
    ----------
    significance, backtest, diagnostic_level
        The levels of the t-tests, of the backtest and of the diagnostic tests.
    tests
        The number of lags of each diagnostic test by its name, or None if the model decides it.
    covariance
        ``"hessian"``, ``"robust"``, or None if the equation decides it.
    """

    significance: float
    backtest: float
    diagnostic_level: float
    tests: dict[str, int | None]
    covariance: str | None


class EquationSearch(NamedTuple):
    """The record of one equation's search.

    Attributes
    ----------
    equation
        The equation's label, such as "variance" or "mean of price".
    names
        The parameter of each column of the regression.
    white
        Whether the tests used White's covariance.
    general, terminals
        The model with every column, and the distinct models among which the search chooses.
    paths
        The steps of each path.
    """

    equation: str
    names: list[str]
    white: bool
    general: TerminalModel
    paths: list[list[DeletionStep]]
    terminals: list[TerminalModel]

    @property
    def chosen(self) -> TerminalModel:
        """The first terminal model with the lowest Schwarz criterion."""
        return min(self.terminals, key=lambda terminal: terminal.schwarz)

    @property
    def deleted(self) -> list[str]:
        """The names of the parameters that the chosen model lacks."""
        kept = self.chosen.columns
        return [name for j, name in enumerate(self.names) if j not in kept]

    def terms(self, terminal: TerminalModel) -> tuple[str, ...]:
        """Return the names of a model's parameters."""
        return tuple(self.names[j] for j in terminal.columns)


def search_equation(
    general: Fit,
    kind: str,
    label: str,
    held: Mapping[str, float],
    protected: set[str],
    options: SearchOptions,
) -> EquationSearch | None:
    """Search one equation, or return None if it has no term that may be deleted.

    Parameters
    ----------
    general
        The fit of one series' general model.
    kind
        ``"mean"`` or ``"variance"``.
    label
        What the record and any error call the equation.
    held
        The values of the parameters that are fixed, which include those deleted from the mean.
    protected
        The names of the parameters that are estimated but never deleted.
    options
        The tests and their levels.
    """
    model, names = general.model, list(general.params.index)
    assert isinstance(model, LogARCH)
    omega = names.index("omega")
    mean_terms, variance_terms = names[:omega], names[omega + 1 :]
    if set(mean_terms if kind == "mean" else variance_terms) <= protected | set(held):
        return None
    equation = mean_equation(general) if kind == "mean" else variance_equation(general)
    free = [name for name in equation.names if name not in held]
    offset = equation.design @ [held.get(name, 0.0) for name in equation.names]
    design = equation.design[:, [name not in held for name in equation.names]]

    # A mean whose errors are modelled as heteroskedastic cannot be asked to show no ARCH.
    heteroskedastic = kind == "mean" and any(held.get(name) != 0 for name in variance_terms)
    default_lags = {"ar": model.mean_equation.ar_order + 1, "arch": 1}
    if kind == "variance":
        default_lags["arch"] += max(model.lags, default=0)
    lags = {name: count or default_lags[name] for name, count in options.tests.items()}
    if heteroskedastic:
        lags.pop("arch", None)
    if max(lags.values(), default=0) >= len(design):
        raise InputError(f"diagnostics asks for more lags than the {len(design)} rows allow.")
    rules = SearchRules(
        significance=options.significance,
        backtest=options.backtest,
        diagnostic_level=options.diagnostic_level,
        lags={TEST_POWERS[name]: count for name, count in lags.items()},
        white=heteroskedastic if options.covariance is None else options.covariance == "robust",
    )

    errors: RegressionErrors = _MeanErrors() if kind == "mean" else _LogVarianceErrors(equation)
    search = MultiPathSearch(equation.target - offset, design, errors, rules)
    start = search.general
    _require_diagnostics(label, start, lags, options.diagnostic_level)
    paths, terminals = search.run([j for j, name in enumerate(free) if name in protected])
    return EquationSearch(label, free, rules.white, start, paths, terminals)


def _require_diagnostics(
    label: str, general: TerminalModel, lags: Mapping[str, int], level: float
) -> None:
    """Refuse a general model that fails one of the tests named in ``lags``."""
    pvalues = {name: general.diagnostics[TEST_POWERS[name]] for name in lags}
    passed = [name for name in lags if pvalues[name] > level]
    for name, count in lags.items():
        if name not in passed:
            squared = "squared " if name == "arch" else ""
            remedy = repr(passed[0]) if passed else "False"
            raise InputError(
                f"The general equation for the {label} fails its diagnostics, so no deletion "
                f"can be trusted: the Ljung-Box test of the {squared}standardised residuals up to "
                f"lag {count} has p = {pvalues[name]:.2g}. Add lags or regressors to it, or pass "
                f"diagnostics={remedy}."
            )


class _MeanErrors:
    """The errors of the regression for the mean, taken as normal with a constant variance."""

    def standardised(self, resid: Floats) -> Floats:
        return resid

    def loglik(self, resid: Floats, size: int) -> float:
        count, freedom = len(resid), len(resid) - size
        return -0.5 * (count * math.log(2 * math.pi * (resid @ resid) / freedom) + freedom)


@dataclass(frozen=True)
class _LogVarianceErrors:
    """The errors of the regression of ln e², whose fitted values are ln σ² up to a constant.

    The likelihood is the normal one of the shocks e themselves, and not that of the regression.
    """

    equation: Equation

    def standardised(self, resid: Floats) -> Floats:
        fitted = self.equation.target - resid
        return self.equation.resid * np.exp(-0.5 * fitted)

    def loglik(self, resid: Floats, size: int) -> float:
        fitted, z = self.equation.target - resid, self.standardised(resid)
        # This factor, an estimate of exp(−E ln z²), gives z a variance of 1.
        scale = np.exp(resid).mean()
        return -0.5 * float((fitted + np.log(2 * np.pi * scale) + z**2 / scale).sum())
