"""The forecasts of many draws of the parameters, rescaled to the size of the estimation error.

Each draw's filter runs along the observed data. Draws may spread less than the estimates do, as
under uniform weights or data cloning. Moving their parameters apart could leave the region in which
the model is defined. So each is forecast where it is, and the deviation of its *figure* from the
estimate's is divided by the spread: in logarithms, if the figure is positive.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.series import Row
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import mixture_forecast
from jaxvol.filter.forecast_origin import standardised
from jaxvol.filter.forecast_origins import Origins, last_states, repeated
from jaxvol.results import origin_figures
from jaxvol.results.forecast_moments import TOO_FEW_RESIDUALS
from jaxvol.results.forecast_parts import (
    Moments,
    Outlook,
    as_loss,
    moments_table,
    require_tail,
    sample_tail,
)

# All draws share their random numbers, so these paths suffice for the differences in a moment.
_PATHS_FOR_DEVIATIONS = 1000
# An interval is centred on the figure of so many times ``reps`` paths.
_SEEDS = 25
_RESIDUALS_AT_ONCE = 2**22


class ParameterDraws(NamedTuple):
    """Draws of the parameters, with what a summary says of them.

    Attributes
    ----------
    theta
        The usable draws, of shape (draws, k).
    spread
        The size of their deviations from the estimate, as a multiple of the estimation error's.
    source
        What they are, as in "bootstrap draws".
    failed
        How many others were left out.
    notes
        What else qualifies them, in sentences.
    """

    theta: Floats
    spread: float
    source: str
    failed: int = 0
    notes: tuple[str, ...] = ()


class DrawForecasts:
    """The forecasts of the estimate and of n draws, from the last row that a fit has seen.

    Parameters
    ----------
    state, coming
        The fit, and the rows to forecast.
    draws
        The draws of its parameters.
    method, reps, seed
        As in ``Fit.forecast``.

    Attributes
    ----------
    count, broken
        The number n, and that of the draws left out since their variance is not valid.
    """

    def __init__(
        self,
        state: FittedState,
        coming: Row,
        draws: ParameterDraws,
        method: str,
        reps: int,
        seed: int,
    ) -> None:
        size = 160 * len(draws.theta) * max(len(coming.y), 16)
        checks.fits_in_memory("The forecasts of these draws", size, "Lower the horizon or draws.")
        self._spread, self._reps, self._seed = draws.spread, reps, seed
        centre, theta = state.forecast_origin(coming, method), np.vstack([state.theta, draws.theta])
        data = state.batch.first_series(), state.seen_series()
        sample, seen, rows = repeated((*data, coming), len(theta))
        states = last_states(centre.problem, sample, seen, theta)
        origins = Origins(centre.problem, theta, states, rows, None)
        self._pool, few = centre.pool, min(reps, _PATHS_FOR_DEVIATIONS)
        moments = np.concatenate(
            [origin_figures.moments(x, method, few, seed).values for x in self._blocks(origins)]
        )
        valid = ~np.isnan(moments[..., :2]).any(axis=(1, 2))
        self.count, self.broken = int(valid[1:].sum()), int((~valid[1:]).sum())
        if self.count < 2 or not valid[0]:
            raise InputError(
                f"Only {self.count} of the {len(draws.theta) + draws.failed:,} draws can be "
                "forecast, and at least 2 are needed. The others failed, or have a variance that "
                "turns negative or overflows."
            )
        # In these two, the estimate comes first and the draws follow.
        self._origins, self._moments = origins.take(np.flatnonzero(valid)), moments[valid]

    def outlook(self, plug_in: Outlook) -> Outlook:
        """Return the parts of the draws' mixture, given those of the forecast at the estimate."""
        known = plug_in.moments.table[list(origin_figures.MOMENTS)].to_numpy()
        mean = known[:, 0] + self._mean_deviations / self._spread
        variances = known[:, 1:] * np.exp(self._log_deviations / self._spread)
        infinite = np.isinf(self._moments[..., 1:]).any(axis=0)
        shocks, own, summed = np.where(infinite, np.inf, variances.mean(axis=0)).T
        own, summed = own + mean.var(axis=0), summed + mean.cumsum(axis=1).var(axis=0)
        table = moments_table(mean.mean(axis=0), shocks, own, summed)
        has_law = self._origins.problem.model.error_law is not None
        tail = self._first_tail if plug_in.first_tail and has_law else None
        return Outlook(
            Moments(table, plug_in.moments.methods), self._returns, self._variances, tail
        )

    def losses(self, probability: float, cumulative: bool) -> Floats:
        """Return each draw's rescaled VaR and expected shortfall, of shape (2, n, steps).

        A figure is NaN if the variance turns negative or overflows on one of its paths.
        """
        losses = self._losses(self._blocks(self._origins), probability, cumulative)
        # Without resampled residuals, they add no error.
        resampled = losses[:, :1].repeat(len(self._origins), axis=1)
        if self._pool is not None:
            resampled = self._losses(self._resampled(self._pool), probability, cumulative)
        parts = self._refined(losses[:, 0], probability, cumulative)[:, None], losses, resampled
        positive = ~(np.concatenate(parts, axis=1) <= 0).any(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            centre, own, other = (np.where(positive, np.log(x), x) for x in parts)
            scaled = centre + (own[:, 1:] - own[:, :1]) / self._spread + other[:, 1:] - other[:, :1]
            return np.asarray(np.where(positive, np.exp(scaled), scaled))

    def _refined(self, losses: Floats, probability: float, cumulative: bool) -> Floats:
        """Average the estimate's own ``losses``, of shape (2, steps), with those of further seeds.

        Their simulation error would shift every draw alike, and so make an interval miss.
        """
        origin, found = replace(self._origins.single(0), pool=self._pool), [losses]
        model = origin.problem.model
        exact = int(model.error_law is not None or model.has_predictive_density)
        if exact == losses.shape[1]:
            return losses
        for seed in np.random.default_rng([self._seed, 1]).integers(2**62, size=_SEEDS - 1):
            y = origin.paths(self._reps, seed)[0]
            if np.isfinite(y).all():
                tails = sample_tail(y.cumsum(axis=0) if cumulative else y, probability, "paths")
                found.append(as_loss(np.array(tails), probability))
        return np.hstack([losses[:, :exact], np.mean(found, axis=0)[:, exact:]])

    def _losses(self, blocks: Iterator[Origins], probability: float, cumulative: bool) -> Floats:
        options = probability, cumulative, self._reps, self._seed
        tails = [origin_figures.tails(block, *options) for block in blocks]
        return as_loss(np.concatenate(tails, axis=1), probability)

    def _blocks(self, origins: Origins) -> Iterator[Origins]:
        """Yield the origins with the fit's residuals, so few at a time that each can copy them."""
        size = len(origins) if self._pool is None else _RESIDUALS_AT_ONCE // len(self._pool) + 1
        for first in range(0, len(origins), size):
            block = origins.take(slice(first, first + size))
            yield replace(block, pool=repeated(self._pool, len(block)))

    def _resampled(self, pool: Floats) -> Iterator[Origins]:
        """Yield the estimate's origin with its own residuals, and then with n resamples of them.

        Each is sorted, so that a random number picks the same rank from all.
        """
        estimate = self._origins.take(np.zeros(len(self._origins), np.intp))
        generator, is_first = np.random.default_rng(self._seed), True
        for block in self._blocks(estimate):
            pools = standardised(generator.choice(pool, (len(block), len(pool))))
            if is_first:
                pools[0], is_first = pool, False
            yield replace(block, pool=np.sort(pools, axis=1))

    @property
    def _mean_deviations(self) -> Floats:
        """Each draw's mean less the estimate's, of shape (n, steps)."""
        return np.asarray(self._moments[1:, :, 0] - self._moments[0, :, 0])

    @cached_property
    def _log_deviations(self) -> Floats:
        """The same for the logarithms of the three variances, of shape (n, steps, 3).

        Where a variance is infinite, the last finite one's deviation stands in.
        """
        with np.errstate(all="ignore"):
            deviations = np.log(self._moments[1:, :, 1:] / self._moments[0, :, 1:])
        steps = np.arange(deviations.shape[1])[:, None]
        latest = np.maximum.accumulate(np.where(np.isfinite(deviations), steps, 0), axis=1)
        return np.take_along_axis(deviations, latest, axis=1)

    @property
    def _corrections(self) -> tuple[Floats, Floats]:
        """What rescaling adds to each draw's mean, and multiplies its volatility by: (n, steps)."""
        rest = 1 / self._spread - 1
        return rest * self._mean_deviations, np.exp(rest * self._log_deviations[..., 0] / 2)

    @property
    def _components(self) -> Origins:
        """The draws' origins."""
        return replace(self._origins.take(slice(1, None)), pool=repeated(self._pool, self.count))

    def _first_tail(self, probability: float) -> tuple[float, float]:
        if self._pool is not None:
            require_tail(len(self._pool), probability, TOO_FEW_RESIDUALS)
        mean, variance = self._moments[1:, 0, :2].T
        shift, factor = (x[:, 0] for x in self._corrections)
        arguments = mean + shift, np.sqrt(variance) * factor, probability
        return mixture_forecast.first_tail(self._components, *arguments)

    @cached_property
    def _paths(self) -> tuple[Floats, Floats]:
        """The mixture's observations and their variances, less any path that is not valid."""
        owners = np.arange(self._reps) % self.count
        y, variance = mixture_forecast.independent_paths(self._components, owners, self._seed)
        valid = ((variance > 0) & np.isfinite(y)).all(axis=0)
        mean, shift, factor = (x[owners].T for x in (self._moments[1:, :, 0], *self._corrections))
        with np.errstate(all="ignore"):
            y, variance = mean + shift + factor * (y - mean), factor**2 * variance
        if not valid.all():
            warn(
                f"{(~valid).sum():,} of {self._reps:,} paths are left out, since their variance "
                "turns negative or overflows.",
                DataWarning,
            )
        return y[:, valid], variance[:, valid]

    def _returns(self) -> Floats:
        return self._paths[0]

    def _variances(self) -> Floats:
        return self._paths[1]
