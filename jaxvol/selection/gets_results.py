"""The result of a general-to-specific search."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import pandas as pd

from jaxvol.io.saved_keys import DELETION_STEP, EQUATION_SEARCH, TERMINAL_MODEL
from jaxvol.results import saved_result
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.selection.simplification import DELETED, FAILED_BACKTEST, DeletionStep, TerminalModel

# Each Ljung-Box test, with the power of the standardised residuals that it takes.
TESTS = {"ar": 1, "arch": 2}


class EquationSearch(NamedTuple):
    """One equation's search. ``names`` has the parameter of each column."""

    equation: str
    names: list[str]
    white: bool
    general: TerminalModel
    paths: list[list[DeletionStep]]
    terminals: list[TerminalModel]

    @property
    def chosen(self) -> TerminalModel:
        """The first terminal with the lowest Schwarz criterion."""
        return min(self.terminals, key=lambda terminal: terminal.schwarz)

    @property
    def deleted(self) -> list[str]:
        """The parameters that it lacks."""
        kept = self.chosen.columns
        return [name for j, name in enumerate(self.names) if j not in kept]

    def terms(self, terminal: TerminalModel) -> tuple[str, ...]:
        """A model's parameters."""
        return tuple(self.names[j] for j in terminal.columns)


class Gets(Saved):
    """The model that ``gets`` chose, and how it was found.

    Attributes:
        fit: The general model with the deleted terms fixed at zero, so on the same sample. Its
            standard errors take no account of the search.
        general: The fit of the general model.
        retained, deleted: The names of the parameters that stay, and of those that go.
        params: The estimates of those that stay.
    """

    def __init__(self, general: Any, fit: Any, searches: Sequence[EquationSearch]) -> None:
        self.general, self.fit, self._searches = general, fit, searches
        gone = {name for search in searches for name in search.deleted}
        self.retained: list[str] = [name for name in fit.params.index if name not in gone]
        self.deleted: list[str] = [name for name in fit.params.index if name in gone]
        self.params = fit.params[self.retained]

    @cached_property
    def paths(self) -> pd.DataFrame:
        """Every step: its ``equation``, ``path``, ``term``, ``pvalue`` and ``action``."""
        rows = [
            (search.equation, number, search.names[step.column], step.pvalue, step.action)
            for search in self._searches
            for number, path in enumerate(search.paths, 1)
            for step in path
        ]
        return pd.DataFrame(rows, columns=["equation", "path", "term", "pvalue", "action"])

    @cached_property
    def terminals(self) -> pd.DataFrame:
        """The models at which paths end, with their criteria and their diagnostics' p-values."""
        return pd.DataFrame(
            {
                "equation": search.equation,
                "terms": search.terms(terminal),
                "loglikelihood": terminal.loglik,
                "schwarz": terminal.schwarz,
                "chosen": terminal is search.chosen,
                **{f"{name}_pvalue": p for name, p in _pvalues(terminal).items()},
            }
            for search in self._searches
            for terminal in search.terminals
        )

    def record(self) -> str:
        """The whole search, as text to print."""
        return "\n\n".join(map(_described, self._searches))

    def summary(self) -> Report:
        """The chosen model's table, and the size of each search."""
        report: Report = self.fit.summary()
        notes = [note for note in report.notes if not note.startswith("Fixed: ")]
        notes += [
            f"{_heading(search)}: {len(search.deleted)} of {len(search.names)} terms deleted, "
            f"along {len(search.paths)} paths. {_diagnostics(search.chosen)}"
            for search in self._searches
        ]
        notes.append("The standard errors take no account of the search. See record() for it.")
        table = report.table.drop(self.deleted, errors="ignore")
        return replace(report, title=f"Selected from {report.title}", table=table, notes=notes)

    def _record(self) -> dict[str, Any]:
        searches = [
            EQUATION_SEARCH.record(search)
            | {
                "general": TERMINAL_MODEL.record(search.general),
                "paths": [[DELETION_STEP.record(step) for step in path] for path in search.paths],
                "terminals": [TERMINAL_MODEL.record(terminal) for terminal in search.terminals],
            }
            for search in self._searches
        ]
        fits = {"general": saved_result.nested(self.general), "fit": saved_result.nested(self.fit)}
        return fits | {"searches": searches}

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        searches = [
            EquationSearch(**EQUATION_SEARCH.arguments(search))._replace(
                general=TerminalModel(**TERMINAL_MODEL.arguments(search["general"])),
                paths=[
                    [DeletionStep(**DELETION_STEP.arguments(step)) for step in path]
                    for path in search["paths"]
                ],
                terminals=[
                    TerminalModel(**TERMINAL_MODEL.arguments(terminal))
                    for terminal in search["terminals"]
                ],
            )
            for search in record["searches"]
        ]
        general, fit = (
            saved_result.restore_nested(record[name], model) for name in ("general", "fit")
        )
        return cls(general, fit, searches)


def _pvalues(terminal: TerminalModel) -> dict[str, float]:
    found = terminal.diagnostics
    return {name: found[power] for name, power in TESTS.items() if power in found}


def _diagnostics(terminal: TerminalModel) -> str:
    found = ", ".join(f"{name.upper()} {p:.3f}" for name, p in _pvalues(terminal).items())
    return f"Ljung-Box p-values: {found}." if found else "No diagnostics."


def _heading(search: EquationSearch) -> str:
    return f"The {search.equation}, by {'White' if search.white else 'ordinary'} covariances"


def _described(search: EquationSearch) -> str:
    def step(item: DeletionStep) -> str:
        reason = "backtest" if item.action == FAILED_BACKTEST else "diagnostics"
        return search.names[item.column] + ("" if item.action == DELETED else f" (kept: {reason})")

    def model(label: str, terminal: TerminalModel) -> str:
        terms = ", ".join(search.terms(terminal)) or "no terms"
        return f"{label}: {terms}. Schwarz {terminal.schwarz:.6f}. {_diagnostics(terminal)}"

    lines = [_heading(search), model("General model", search.general)]
    lines += [
        f"Path {number} deletes {', '.join(map(step, path))}."
        for number, path in enumerate(search.paths, 1)
    ]
    lines += [
        model(f"Terminal {number}{', chosen' * (terminal is search.chosen)}", terminal)
        for number, terminal in enumerate(search.terminals, 1)
    ]
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)
