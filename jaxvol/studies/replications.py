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
        return self._replace(
            values=self.values[:count],
            extras=self.extras[:count],
            converged=self.converged[:count],
            codes=self.codes[:count],
        )

    def _index(self, name: str) -> pd.Index:
        return pd.RangeIndex(len(self.codes), name=name)


def join(parts: Sequence[Replications]) -> Replications:
    """Stack tables of consecutive replications, with the columns in the order of the first."""
    names = next((part.names for part in parts if len(part.names)), parts[0].names)
    for part in parts:
        if len(part.names) and set(part.names) != set(names):
            raise InputError(
                f"statistic must give the same names for every sample; got {names.tolist()} and "
                f"then {part.names.tolist()}."
            )
    statuses = np.unique(np.concatenate([part.statuses for part in parts]))
    codes = [np.searchsorted(statuses, part.statuses)[part.codes] for part in parts]
    return Replications(
        names=names,
        values=np.concatenate([part.columns(names) for part in parts]),
        extras=np.concatenate([part.extras for part in parts]),
        converged=np.concatenate([part.converged for part in parts]),
        statuses=statuses,
        codes=np.concatenate(codes),
    )
