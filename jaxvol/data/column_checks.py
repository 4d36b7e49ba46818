"""Checks of the columns that go with a series: regressors, time gaps and realized variances.

Each names the column and the first bad row in its ``InputError``.
"""

import numpy as np

from jaxvol.array_types import Positions
from jaxvol.data.tables import Table
from jaxvol.errors import InputError


def check_finite(table: Table) -> None:
    """Refuse a table that has a missing or infinite value."""
    bad = np.argwhere(~np.isfinite(table.values))
    if len(bad):
        row, column = bad[0]
        raise not_finite(table, column, row, can_drop=False)


def check_gaps(dt: Table, rows: Positions, column: int = 0) -> None:
    """Refuse a time gap that is not positive, on these rows of the series in ``column``."""
    j = dt.column_for(column)
    bad = rows[dt.values[rows, j] <= 0]
    if len(bad):
        row = bad[0]
        raise InputError(
            f"{dt.subject(j)} is {dt.values[row, j]:g} at {dt.place(row)}. It must be positive: "
            "keep one row for each time, in order."
        )


def check_realized(realized: Table, rows: Positions, column: int = 0) -> None:
    """Refuse a realized variance that is not positive, on these rows of a series."""
    values = realized.of_series(column, rows)
    if len(bad := np.flatnonzero(values <= 0)):
        raise InputError(
            f"{realized.subject(realized.column_for(column))} is {values[bad[0]]:g} at "
            f"{realized.place(rows[bad[0]])}. It must be a positive variance, since the model "
            'takes its logarithm. Correct it, or mark it with NaN and pass missing="drop".'
        )


def check_variation(table: Table, rows: Positions, column: int) -> None:
    """Refuse a second series that is constant on these rows, since it identifies nothing."""
    values = table.of_series(column, rows)
    if np.ptp(values) == 0:
        subject = table.subject(table.column_for(column))
        raise InputError(f"{subject} does not vary: every value is {values[0]:g}.")


def check_rank(table: Table, rows: Positions, has_intercept: bool) -> None:
    """Refuse a regressor that, on these rows, is spanned by earlier ones and any intercept."""
    columns = table.values[rows]
    design = np.column_stack([np.ones((len(rows), int(has_intercept))), columns])
    norms = np.linalg.norm(design, axis=0)
    unexplained = np.abs(np.diag(np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r")))
    dependent = unexplained[int(has_intercept) :] < 1e-7
    if dependent.any():
        j = int(np.argmax(dependent))
        cause = "does not vary" if np.ptp(columns[:, j]) == 0 else "is a combination of other terms"
        raise InputError(
            f"{table.subject(j)} {cause} over the sample, so its coefficient cannot be told from "
            "the rest of its equation. Drop it."
        )


def not_finite(table: Table, column: int, row: int, *, can_drop: bool = True) -> InputError:
    """Return the error for a missing or infinite cell. ``can_drop`` offers to skip its row."""
    start = f"{table.subject(column)} is"
    if np.isnan(table.values[row, column]):
        remedy = (
            'Fill it in, or pass missing="drop" to skip such rows.' if can_drop else "Fill it in."
        )
        return InputError(f"{start} missing (NaN) at {table.place(row)}. {remedy}")
    return InputError(f"{start} infinite at {table.place(row)}. Correct or remove that row.")
