"""What stands in for a rolling window whose fit fails, under a model of one series or several."""

from collections.abc import Sequence

import numpy as np

from jaxvol.array_types import Bools, Positions
from jaxvol.errors import ConvergenceWarning, DataWarning, warn
from jaxvol.solver.status import MESSAGES, Status
from jaxvol.studies.replications import Replications

# The words of the statuses at whose best point the variances mean nothing. Only those before the
# colon count, since a stored status may go on differently, or name the step that failed.
_MEANINGLESS = tuple(
    MESSAGES[status].partition(":")[0] for status in (Status.NOT_INVERTIBLE, Status.COLLAPSED)
)


def are_meaningless(fits: Replications) -> Bools:
    """Mark the windows whose best point can forecast nothing."""
    marks = np.array([any(words in status for words in _MEANINGLESS) for status in fits.statuses])
    return np.asarray(marks[fits.codes] & ~fits.converged)


def sources_of(converged: Bools, lacking: Bools, in_data: Bools, series: Positions) -> Positions:
    """Return the number of the window whose estimates make each forecast, as (windows, every).

    A window that has failed, or is ``lacking`` a forecast, gives way to the last one of its series
    that converged before it, if there is any. ``in_data`` marks the dates that lie within the data,
    and ``series`` has a number for each window that tells the series apart.
    """
    numbers = np.arange(len(converged))
    previous = np.append(-1, np.maximum.accumulate(np.where(converged, numbers, -1))[:-1])
    has_previous = (previous >= 0) & (series[previous] == series)
    replaced = (~converged[:, None] | lacking) & in_data & has_previous[:, None]
    return np.where(replaced, previous[:, None], numbers[:, None])


def warn_of_gaps(fits: Replications, notes: Sequence[str]) -> None:
    """Warn once of any failed fits, with ``notes`` on the forecasts that they affect."""
    if failures := fits.failures():
        opening = f"Of {len(fits.codes):,} windows, {'; '.join(failures).rstrip('.')}."
        warn(" ".join([opening, *notes]), ConvergenceWarning)
    elif notes:
        warn(" ".join(notes), DataWarning)
