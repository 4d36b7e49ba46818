"""The filter's state at each date of a rolling study, from which forecasts of many steps start.

The job in ``windows`` keeps only estimates and one-step forecasts, so one checkpoint serves every
horizon. The states are filtered again here, a chunk at a time, which costs one more pass.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.data.series import Row
from jaxvol.filter.forecast_origin import standardised
from jaxvol.filter.forecast_origins import Origins, last_states, states_along
from jaxvol.runtime.devices import precision
from jaxvol.studies.windows import Windows

# A chunk has about so many dates, and its pools of residuals at most so many numbers.
_DATES, _POOL_NUMBERS = 2**13, 2**22


def origins_of_dates(
    job: Windows,
    values: Floats,
    dates: Positions,
    own: Positions,
    sources: Positions,
    horizon: int,
    resample: bool,
) -> Iterator[tuple[Positions, Origins]]:
    """Yield the origins of some of n dates at a time, with those dates' numbers.

    Parameters
    ----------
    job, values
        The windows, and their estimates, of shape (windows, k).
    dates
        The place of the first row that each origin forecasts, of shape (n,).
    own, sources
        For each date, the window along which it is filtered, and the one whose estimates it uses.
    horizon, resample
        The number of steps, and whether the errors are those estimates' standardised residuals.
    """
    pairs, pair_of = np.unique(own * len(values) + sources, return_inverse=True)
    order = np.argsort(pair_of, kind="stable")
    size = max(min(_DATES // job.every, _POOL_NUMBERS // job.longest), 1)
    bounds = np.searchsorted(pair_of[order], np.arange(0, len(pairs) + size, size))
    for chunk, first in enumerate(range(0, len(pairs), size)):
        filtered, fitted = np.divmod(pairs[first : first + size], len(values))
        starts, params = job.origins[filtered], values[fitted]
        numbers = order[bounds[chunk] : bounds[chunk + 1]]
        pools = pools_of(job, job.origins[fitted], params) if resample else None
        for alike, places, shift, theta in job.alike(starts, params):
            problem, sample = (
                alike.batch.problem.likelihood,
                alike.cut(starts[places] + shift, ahead=0),
            )
            passed = alike.data.following(starts[places] + shift, job.every)
            states = states_along(
                problem, theta, last_states(problem, sample, sample, theta), passed
            )
            here = numbers[np.isin(pair_of[numbers] - first, places)]
            for part in np.array_split(
                here, -(-len(here) * job.longest // _POOL_NUMBERS) if resample else 1
            ):
                pair = pair_of[part] - first
                row, since = np.searchsorted(places, pair), dates[part] - starts[pair]
                state = jax.tree.map(lambda x, at=(row, since): x[at], states)
                coming = alike.data.following(dates[part] + shift, horizon)
                coming = coming._replace(y=0 * coming.y)
                pool = None if pools is None else pools[pair]
                yield part, Origins(problem, theta[row], state, coming, pool)


def origins_at_ends(
    job: Windows, starts: Positions, params: Floats, fitted: Positions, coming: Row, resample: bool
) -> Origins:
    """Return the origins after the last rows of some series.

    Each is filtered from the window with the origin in ``starts``, at the row of ``params`` that
    the window with the origin in ``fitted`` estimated. ``coming`` has shape (series, horizon).
    """
    problem, states = job.batch.problem.likelihood, []
    for _, places, _, theta in job.alike(starts, params):
        sample, seen = (job.cut(starts[places], ahead=ahead) for ahead in (0, job.every))
        states.append(last_states(problem, sample, seen, theta))
    state = jax.tree.map(lambda *parts: np.concatenate(parts), *states)
    return Origins(
        problem, params, state, coming, pools_of(job, fitted, params) if resample else None
    )


def pools_of(job: Windows, origins: Positions, params: Floats) -> Floats:
    """Return these windows' residuals with mean 0 and variance 1, one a row, padded with NaN."""
    with precision():
        pools = job.residuals(origins, params)
    known = np.isfinite(pools).any(axis=1)
    pools[known] = standardised(pools[known])
    return pools
