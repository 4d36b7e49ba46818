"""The state in which a ``VarianceModel``'s filter and its simulator start."""

from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.models import time_scan
from jaxvol.models.base import Params, SampleStatistics, Scalar, as_data
from jaxvol.models.means import Lags, push
from jaxvol.models.theory.protocols import News
from jaxvol.models.variance_equation import VarianceEquation, with_prefix
from jaxvol.models.variance_recursion import HeldPast, Past

# What ``_sample_averages`` carries: the lags of y and of e, and the sums of e² and of news.
_Sums = tuple[Lags, Lags, tuple[Array, News]]


class VarianceStartup(VarianceEquation):
    """The part of ``VarianceModel`` that applies its ``presample`` rule."""

    if TYPE_CHECKING:

        @property
        def presample(self) -> str | float: ...

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> Past:
        y = series.rows.y
        returns = tuple(y[i] for i in reversed(range(self.skip)))
        if self.presample == "backcast":
            return self._after(params, summary.backcast, None, returns)
        if self.presample == "sample":
            return self._after(params, *self._sample_averages(params, series, returns), returns)
        if self.presample == "unconditional":
            level = self.long_run_level(params, summary.regressor_means)
        elif self.presample == "rugarch":
            level = self.to_level(params, self._sample_averages(params, series, returns)[0])
        else:
            level = self.to_level(params, jnp.asarray(as_data(self.presample), y.dtype))
        first = {name: x[self.skip] for name, x in series.rows.variance_x.items()}
        past = self._at(params, level, self.variance_x_term(params, first), returns)
        if self.presample == "rugarch" and self._longest_lag > 1:
            return cast(Past, HeldPast(*past, (jnp.ones((), y.dtype),) * (self._longest_lag - 1)))
        return past

    @property
    def _longest_lag(self) -> int:
        """How many observations pass before no lag of the equation lies outside the sample."""
        return max(self.lag_counts)

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> Past:
        if isinstance(self.presample, str):
            # An integrated equation has no long-run level, and starts as a persistent one would.
            gap = 1 - self.persistence(params)
            constant = self.intercept(params) + self.variance_x_term(params, regressor_means)
            level = constant / jnp.where(gap > 1e-9, gap, 0.01)
        else:
            level = self.to_level(params, jnp.asarray(as_data(self.presample)))
        mean, zero = self.mean_equation, jnp.zeros(())
        x = {name: regressor_means[name] for name in with_prefix(regressor_means, "mean[")}
        centre = mean.linear(params, (zero,) * mean.ar_order, (zero,) * mean.ma_order, x)
        centre += mean.premium(params, self.to_variance(params, level))
        gap = 1 - sum(params[f"ar[{lag}]"] for lag in mean.ar)
        returns = (jnp.where(gap > 1e-9, centre / jnp.maximum(gap, 1e-9), 0.0),) * mean.ar_order
        return self._at(params, level, self.variance_x_term(params, first), returns)

    @property
    def default_burn(self) -> int:
        return super().default_burn if isinstance(self.presample, str) else 0

    def long_run_level(self, params: Params, regressor_means: Params) -> Array:
        """Compute the unconditional mean of the level, of shape (); infinite if it has none.

        The regressors are held at ``regressor_means``.

        :meta private:
        """
        gap = 1 - self.persistence(params)
        constant = self.intercept(params) + self.variance_x_term(params, regressor_means)
        return jnp.where(gap > 0, constant / jnp.where(gap > 0, gap, 1.0), jnp.inf)

    def _at(self, params: Params, level: Array, drift: Scalar, returns: Lags) -> Past:
        """Build the state in which the first observation, and all before it, have this level.

        ``drift`` is what the first row's regressors will add to the level, and so is taken off
        here. ``returns`` has the lags of y before that row.
        """
        past = self._after(params, self.to_variance(params, level), None, returns)
        return past._replace(levels=(level - drift, *past.levels[1:]))

    def _after(self, params: Params, variance: Array, news: News | None, returns: Lags) -> Past:
        """Build the state one step after a presample in which every period has this variance.

        ``news`` is that of each of those periods, or None for ``presample_news``. ``returns`` has
        the lags of y before the first row.
        """
        news_lags, level_lags = self.lag_counts
        earlier = (self.presample_news(params, variance) if news is None else news,) * news_lags
        levels = (self.to_level(params, variance),) * level_lags
        shocks = (jnp.zeros_like(variance),) * self.mean_equation.ma_order
        return Past(
            (self.step(params, earlier, levels), *levels[:-1]), earlier[1:], returns, shocks
        )

    def mean_square(self, params: Params, series: Series) -> Array:
        """Average e² over the rows that enter the likelihood, each with its weight.

        :meta private:
        """
        returns = tuple(series.rows.y[i] for i in reversed(range(self.skip)))
        return self._sample_averages(params, series, returns, weighted=True)[0]

    def _sample_averages(
        self, params: Params, series: Series, returns: Lags, *, weighted: bool = False
    ) -> tuple[Array, News]:
        """Average e² and ``sample_news`` over the rows that enter the likelihood.

        ``returns`` has the lags of y before the first of them. The shocks leave out the in-mean
        term, since that needs σ².
        """

        def add(carry: _Sums, item: tuple[Row, Array]) -> tuple[_Sums, None]:
            (returns, shocks, totals), (row, used) = carry, item
            shock = row.y - self.mean_equation.linear(params, returns, shocks, row.mean_x)
            shock = jnp.where(used, shock, 0.0)
            terms = (shock**2, self.sample_news(params, shock))
            if has_weights:
                terms = jax.tree.map(lambda term: row.weight * term, terms)
            totals = jax.tree.map(lambda a, b: a + jnp.where(used, b, 0.0), totals, terms)
            return (push(row.y, returns), push(shock, shocks), totals), None

        zero, count = jnp.zeros((), series.rows.y.dtype), series.length - self.skip
        has_weights = weighted and series.rows.weight is not None
        if weighted and series.rows.weight is not None:
            count = series.rows.weight[self.skip :].sum()
        totals = jax.tree.map(jnp.zeros_like, (zero, self.sample_news(params, zero)))
        items = jax.tree.map(lambda x: x[self.skip :], (series.rows, series.used(self.skip)))
        shocks = (zero,) * self.mean_equation.ma_order
        (_, _, totals), _ = time_scan.scan(add, (returns, shocks, totals), items)
        square, news = jax.tree.map(lambda total: total / count, totals)
        return square, news
