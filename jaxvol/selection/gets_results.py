"""The result of ``gets``: the chosen model, and the search as tables, text and a record."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import pandas as pd

from jaxvol.io.saved_keys import DELETION_STEP, EQUATION_SEARCH, TERMINAL_MODEL, Record
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.results import saved_result
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.results.single_fit import Fit
from jaxvol.selection.equation_search import TEST_POWERS, EquationSearch
from jaxvol.selection.simplification import DELETED, FAILED_BACKTEST, DeletionStep, TerminalModel


class Gets(Saved):
    """The model that ``gets`` chose, and how it was found.

    Attributes
    ----------
    fit : Fit or MultiFit
        The general model with the deleted terms fixed at zero, and so on the same sample. Its
        standard errors take no account of the search.
    general : Fit or MultiFit
        The fit of the general model.
    retained, deleted : list of str
        The names of the parameters that stay, and of those that go.
    params : Series
        The estimates of those that stay.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> general = jv.LogARCH(lags=5, moving_averages=[20, 60])
    >>> result = jv.gets(general, returns, diagnostics="ar")
    >>> result.deleted
    ['alpha[1]', 'alpha[2]', 'alpha[3]', 'alpha[4]', 'alpha[5]', 'eqwma[60]']

    The paths end at several models, of which the one with the lowest Schwarz criterion is chosen:

    >>> result.terminals[["schwarz", "chosen"]].round(3)
       schwarz  chosen
    0    3.835   False
    1    3.829    True
    2    3.833   False
    """

    def __init__(
        self, general: Fit | MultiFit, fit: Fit | MultiFit, searches: Sequence[EquationSearch]
    ) -> None:
        self.general, self.fit, self._searches = general, fit, searches
        gone = {name for search in searches for name in search.deleted}
        self.retained: list[str] = [name for name in fit.params.index if name not in gone]
        self.deleted: list[str] = [name for name in fit.params.index if name in gone]
        self.params = fit.params[self.retained]

    @cached_property
    def paths(self) -> pd.DataFrame:
        """One row for each attempt to delete a term.

        The columns are the ``equation``, the number of the ``path``, the ``term``, its ``pvalue``
        at that point, and the ``action``, which says that it was deleted or why it was kept.
        """
        rows = [
            (search.equation, number, search.names[step.column], step.pvalue, step.action)
            for search in self._searches
            for number, path in enumerate(search.paths, 1)
            for step in path
        ]
        return pd.DataFrame(rows, columns=["equation", "path", "term", "pvalue", "action"])

    @cached_property
    def terminals(self) -> pd.DataFrame:
        """One row for each model at which a path ends.

        The columns are ``equation``, ``terms``, ``loglikelihood``, ``schwarz`` (the criterion per
        observation) and ``chosen``, and ``ar_pvalue`` and ``arch_pvalue`` if those tests were run.
        """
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
        """Describe the whole search.

        Returns
        -------
        str
            Text to print, with each equation's general model, paths and terminal models.
        """
        return "\n\n".join(map(_describe_search, self._searches))

    def summary(self) -> Report:
        """Summarise the chosen model.

        Returns
        -------
        Report
            The final fit's summary, without the deleted terms, and a note on each search.
        """
        report = self.fit.summary()
        notes = [note for note in report.notes if not note.startswith("Fixed: ")]
        notes += [
            f"{_heading(search)}: {len(search.deleted)} of {len(search.names)} terms deleted, "
            f"along {len(search.paths)} paths. {_describe_diagnostics(search.chosen)}"
            for search in self._searches
        ]
        notes.append("The standard errors take no account of the search. See record() for it.")
        table = report.table.drop(self.deleted, errors="ignore")
        return replace(report, title=f"Selected from {report.title}", table=table, notes=notes)

    def _record(self) -> Record:
        return {
            "general": saved_result.nested(self.general),
            "fit": saved_result.nested(self.fit),
            "searches": [_search_record(search) for search in self._searches],
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(
            _restore_fit(record["general"], model),
            _restore_fit(record["fit"], model),
            [_restore_search(search) for search in record["searches"]],
        )


def _search_record(search: EquationSearch) -> Record:
    """Return what a saved file holds of one equation's search."""
    return EQUATION_SEARCH.record(search) | {
        "general": TERMINAL_MODEL.record(search.general),
        "paths": [[DELETION_STEP.record(step) for step in path] for path in search.paths],
        "terminals": [TERMINAL_MODEL.record(terminal) for terminal in search.terminals],
    }


def _restore_search(record: Record) -> EquationSearch:
    """Invert ``_search_record``."""
    return EquationSearch(**EQUATION_SEARCH.arguments(record))._replace(
        general=TerminalModel(**TERMINAL_MODEL.arguments(record["general"])),
        paths=[
            [DeletionStep(**DELETION_STEP.arguments(step)) for step in path]
            for path in record["paths"]
        ],
        terminals=[TerminalModel(**TERMINAL_MODEL.arguments(x)) for x in record["terminals"]],
    )


def _restore_fit(record: Record, model: object) -> Fit | MultiFit:
    restored = saved_result.restore_nested(record, model)
    assert isinstance(restored, Fit | MultiFit)
    return restored


def _pvalues(terminal: TerminalModel) -> dict[str, float]:
    """Return the p-value of each diagnostic test that was run, by its name."""
    found = terminal.diagnostics
    return {name: found[power] for name, power in TEST_POWERS.items() if power in found}


def _heading(search: EquationSearch) -> str:
    return f"The {search.equation}, by {'White' if search.white else 'ordinary'} covariances"


def _describe_diagnostics(terminal: TerminalModel) -> str:
    found = ", ".join(f"{name.upper()} {p:.3f}" for name, p in _pvalues(terminal).items())
    return f"Ljung-Box p-values: {found}." if found else "No diagnostics."


def _describe_search(search: EquationSearch) -> str:
    """Write one equation's part of ``Gets.record``, with a line for each model and each path."""

    def describe_step(step: DeletionStep) -> str:
        name = search.names[step.column]
        if step.action == DELETED:
            return name
        return f"{name} (kept: {'backtest' if step.action == FAILED_BACKTEST else 'diagnostics'})"

    def describe_model(label: str, model: TerminalModel) -> str:
        terms = ", ".join(search.terms(model)) or "no terms"
        return f"{label}: {terms}. Schwarz {model.schwarz:.6f}. {_describe_diagnostics(model)}"

    lines = [_heading(search), describe_model("General model", search.general)]
    for number, path in enumerate(search.paths, 1):
        lines.append(f"Path {number} deletes {', '.join(map(describe_step, path))}.")
    for number, terminal in enumerate(search.terminals, 1):
        chosen = ", chosen" if terminal is search.chosen else ""
        lines.append(describe_model(f"Terminal {number}{chosen}", terminal))
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)
