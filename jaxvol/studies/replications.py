"""The table in which a study keeps its replications, in memory, in checkpoints and when saved."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Bools, Floats, Positions
from jaxvol.errors import InputError
from jaxvol.io import saved_keys
from jaxvol.io.saved_keys import Record
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, Status

# The status of a user's statistic that gave finite values.
COMPUTED = "computed"
_PLAIN_STATUSES = {COMPUTED, *(MESSAGES[Status(x)] for x in range(LAST_CERTIFIED + 1))}
_MOST_FAILURES_LISTED = 5


class Replications(NamedTuple):
    """The results of n consecutive replications, each of which gives k numbers.

    Every field is a plain array, so that the table can be written without pickle.

    Attributes
    ----------
    names
        The labels of the k numbers. It is empty if no replication gave any.
    values
        The estimates or the user's statistics, of shape (n, k).
    extras
        What else the study keeps: standard errors of shape (n, k), covariance matrices of shape
        (n, k, k), a rolling study's forecasts of shape (n, dates, 2), or nothing, of shape (n, 0).
    converged
        Which replications are certified, of shape (n,).
    statuses
        The distinct statuses, in words.
    codes
        The position of each replication's status in ``statuses``, of shape (n,).
    """

    names: NDArray[np.str_]
    values: Floats
    extras: Floats
    converged: Bools
    statuses: NDArray[np.str_]
    codes: Positions

    @classmethod
    def from_record(cls, record: Mapping[str, object]) -> "Replications":
        """Rebuild the table from the arrays that ``to_record`` gave."""
        return cls(**saved_keys.REPLICATIONS.arguments(record))

    def to_record(self) -> Record:
        """Return the arrays under the keys that a file holds."""
        return saved_keys.REPLICATIONS.record(self)

    def frame(self, values: Floats, index_name: str) -> pd.DataFrame:
        """Label an array of shape (n, k) with the replications' numbers and with ``names``."""
        return pd.DataFrame(values, self._index(index_name), self.names.tolist())

    def outcomes(self, index_name: str) -> tuple["pd.Series[bool]", pd.Series]:
        """Return whether each replication converged, and its status as a categorical series."""
        index, statuses = self._index(index_name), pd.Index(self.statuses.tolist())
        status = pd.Categorical.from_codes(self.codes, statuses).remove_unused_categories()
        converged = pd.Series(self.converged, index, name="converged")
        return converged, pd.Series(status, index, name="status")

    def failures(self) -> list[str]:
        """Return a line with a count for each of the commonest ways that replications failed."""
        counts = np.bincount(self.codes[~self.converged], minlength=len(self.statuses))
        listed = min(np.count_nonzero(counts), _MOST_FAILURES_LISTED)
        commonest = np.argsort(-counts, kind="stable")[:listed]
        lines = [f"{counts[i]:,} failed: {self.statuses[i]}" for i in commonest]
        if rest := counts.sum() - counts[commonest].sum():
            lines.append(f"{rest:,} failed in other ways")
        return lines

    def remarks(self) -> list[str]:
        """Return ``failures``, and a line for each status that converged with a qualification."""
        counts = np.bincount(self.codes[self.converged], minlength=len(self.statuses))
        qualified = [
            f"{count:,} {status}"
            for count, status in zip(counts, self.statuses, strict=True)
            if count and status not in _PLAIN_STATUSES
        ]
        return self.failures() + qualified

    def columns(self, names: NDArray[np.str_]) -> Floats:
        """Return ``values`` with its columns in this order, or NaN if the table has no columns."""
        if not len(self.names):
            return np.full((len(self.codes), len(names)), np.nan)
        places = {name: j for j, name in enumerate(self.names)}
        return self.values[:, [places[name] for name in names]]

    def head(self, count: int) -> "Replications":
        """Return the first ``count`` replications."""
        return self.rows(slice(count))

    def rows(self, chosen: slice) -> "Replications":
        """Return some consecutive replications."""
        return self._replace(
            values=self.values[chosen],
            extras=self.extras[chosen],
            converged=self.converged[chosen],
            codes=self.codes[chosen],
        )

    def _index(self, name: str) -> pd.Index:
        return pd.RangeIndex(len(self.codes), name=name)


class Collector:
    """Gathers ``total`` replications, from parts that arrive in any order, into one table.

    Each part is copied to its place at once, so the parts and the whole are never held together.
    The table does not depend on the order of arrival.
    """

    def __init__(self, total: int) -> None:
        self.total = total
        self._names: NDArray[np.str_] = np.array([], str)
        self._values, self._extras = np.empty((total, 0)), np.empty((0, 0))
        self._converged, self._codes = np.empty(total, bool), np.empty(total, np.intp)
        self._code_of_status: dict[str, int] = {}
        # The rows of the parts that have no columns.
        self._blank: list[slice] = []
        # The first number and the names of the earliest part that has columns.
        self._earliest = total, self._names

    def add(self, first: int, part: Replications) -> None:
        """Store a part whose first replication has the number ``first``."""
        rows = slice(first, first + len(part.codes))
        if len(part.names):
            self._note_names(first, part.names)
            self._values[rows] = part.columns(self._names)
        else:
            self._blank.append(rows)
        if not len(self._extras):
            self._extras = np.empty((self.total, *part.extras.shape[1:]), part.extras.dtype)
        self._extras[rows], self._converged[rows] = part.extras, part.converged
        known = self._code_of_status
        codes = [known.setdefault(status, len(known)) for status in part.statuses.tolist()]
        self._codes[rows] = np.array(codes)[part.codes]

    def table(self) -> Replications:
        """Return the whole table, with the columns in the order of the earliest replication."""
        for rows in self._blank:
            self._values[rows] = np.nan
        statuses, places = np.unique(list(self._code_of_status), return_inverse=True)
        codes = places[self._codes]
        whole = Replications(
            self._names, self._values, self._extras, self._converged, statuses, codes
        )
        _, names = self._earliest
        if np.array_equal(names, self._names):
            return whole
        return whole._replace(names=names, values=whole.columns(names))

    def _note_names(self, first: int, names: NDArray[np.str_]) -> None:
        """Make room for the first columns to arrive, and refuse any others."""
        if not len(self._names):
            self._names, self._values = names, np.empty((self.total, len(names)))
        earlier, later = sorted([self._earliest, (first, names)], key=lambda pair: pair[0])
        if set(names) != set(self._names):
            raise InputError(
                f"statistic must give the same names for every sample; got {earlier[1].tolist()} "
                f"and then {later[1].tolist()}."
            )
        self._earliest = earlier


def join(parts: Sequence[Replications]) -> Replications:
    """Stack tables of consecutive replications, with the columns in the order of the first."""
    collector, first = Collector(sum(len(part.codes) for part in parts)), 0
    for part in parts:
        collector.add(first, part)
        first += len(part.codes)
    return collector.table()
