"""One figure of a Monte Carlo grid, laid out as a paper's table of size, power or bias is."""

import math
from collections.abc import Hashable

import pandas as pd

from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.results.report import Report


def pivot(statistics: pd.DataFrame, figure: str, across: str | None, title: str | None) -> Report:
    """Lay out a figure of a grid's ``statistics``, as ``MonteCarloGrid.pivot`` describes."""
    figures = [str(name) for name in statistics if f"{name}_error" in statistics]
    checks.choice("figure", figure, figures)
    keys = [str(name) for name in statistics.index.names[:-1]]
    if across is not None and [checks.choice("across", across, keys)] == keys:
        raise InputError(f"across={across!r} leaves no key for the rows. Leave it out.")
    down = [key for key in keys if key != across]
    cells: dict[tuple[Hashable, ...], dict[Hashable, str]] = {}
    # The columns of one parameter or statistic stand together.
    for name, rows in statistics.groupby(level=-1, sort=False):
        for labels, value, error in zip(
            rows.index, rows[figure], rows[f"{figure}_error"], strict=True
        ):
            design = dict(zip(keys, labels, strict=False))
            column = str(name) if across is None else (str(name), f"{across} = {design[across]}")
            row = cells.setdefault(tuple(design[key] for key in down), {})
            row[column] = _with_error(value, error)
    index = pd.MultiIndex.from_tuples(list(cells), names=down)
    table = pd.DataFrame(list(cells.values()), index).fillna("-")
    table.columns = pd.Index(list(table.columns))  # Pairs become two levels.
    notes = ["Simulation errors are in brackets."]
    if (failed := statistics["failed"].max()) and figure != "failed":
        notes.append(f"Failed replications, at most {100 * failed:.3g}% of a design, are left out.")
    return Report(title or f"Monte Carlo {figure} by {', '.join(keys)}", [], table, notes)


def _with_error(value: float, error: float) -> str:
    """Write a figure and its error to three decimals, or to as many as show the error."""
    if not math.isfinite(value):
        return "-"
    if not math.isfinite(error):
        return f"{value:.3g}".replace("-", "−", value < 0)
    decimals = max(3, -math.floor(math.log10(error))) if error else 3
    return f"{value:z.{decimals}f} ({error:.{decimals}f})".replace("-", "−")
