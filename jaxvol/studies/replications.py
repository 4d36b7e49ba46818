"""What a study keeps of its replications."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, Status

_PLAIN_STATUSES = {"computed", *(MESSAGES[Status(x)] for x in range(LAST_CERTIFIED + 1))}


class Replications(NamedTuple):
    """One row for each of some consecutive replications. Every field is a plain array.

    Attributes:
        names: The labels of the columns of ``values``. Empty if no replication gave any.
        errors: Standard errors or covariance matrices; of no width if the study keeps none.
        statuses: The distinct statuses, which ``codes`` index.
    """

    names: NDArray[np.str_]
    values: Floats
    errors: Floats
    converged: NDArray[np.bool_]
    statuses: NDArray[np.str_]
    codes: NDArray[np.intp]

    def frame(self, values: Floats, index_name: str) -> pd.DataFrame:
        """Columns like ``values``, labelled."""
        return pd.DataFrame(values, self._index(index_name), self.names.tolist())

    def outcomes(self, index_name: str) -> tuple["pd.Series[bool]", pd.Series]:
        """Whether each replication converged, and its status."""
        index, statuses = self._index(index_name), pd.Index(self.statuses.tolist())
        status = pd.Categorical.from_codes(self.codes, statuses).remove_unused_categories()
        return pd.Series(self.converged, index, name="converged"), pd.Series(
            status, index, name="status"
        )

    def failures(self) -> list[str]:
        """A line for each of the commonest ways in which replications failed."""
        counts = np.bincount(self.codes[~self.converged], minlength=len(self.statuses))
        order = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), 5)]
        rest = counts.sum() - counts[order].sum()
        lines = [f"{counts[i]:,} failed: {self.statuses[i]}" for i in order]
        return lines + [f"{rest:,} failed in other ways"] * bool(rest)

    def remarks(self) -> list[str]:
        """``failures``, and a line for each way of converging other than at the plain maximum."""
        counts = np.bincount(self.codes[self.converged], minlength=len(self.statuses))
        pairs = zip(counts, self.statuses, strict=True)
        special = [f"{n:,} {x}" for n, x in pairs if n and x not in _PLAIN_STATUSES]
        return self.failures() + special

    def columns(self, names: NDArray[np.str_]) -> Floats:
        """``values`` with its columns in this order; NaN if no replication gave any."""
        if not len(self.names):
            return np.full((len(self.codes), len(names)), np.nan)
        places = {name: j for j, name in enumerate(self.names)}
        return self.values[:, [places[name] for name in names]]

    def head(self, count: int) -> "Replications":
        """The first rows."""
        rows = {
            name: getattr(self, name)[:count] for name in ("values", "errors", "converged", "codes")
        }
        return self._replace(**rows)

    def _index(self, name: str) -> pd.Index:
        return pd.RangeIndex(len(self.codes), name=name)


def join(parts: Sequence[Replications]) -> Replications:
    """Consecutive records as one."""
    names = next((part.names for part in parts if len(part.names)), parts[0].names)
    for part in parts:
        if len(part.names) and set(part.names) != set(names):
            raise InputError(
                f"statistic must give the same names for every sample; got {names.tolist()} and "
                f"then {part.names.tolist()}."
            )
    statuses = np.unique(np.concatenate([part.statuses for part in parts]))
    return Replications(
        names,
        np.concatenate([part.columns(names) for part in parts]),
        np.concatenate([part.errors for part in parts]),
        np.concatenate([part.converged for part in parts]),
        statuses,
        np.concatenate([np.searchsorted(statuses, part.statuses)[part.codes] for part in parts]),
    )
