"""The base class of the variance equations that are a weighted sum of many past squared shocks.

Such a variance does not feed back on itself, so the variances of many rows are one convolution.
The likelihood takes that form. Simulation and forecasts step along, with the squares in the state.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row
from jaxvol.models import time_scan
from jaxvol.models.base import Output, Params, Scalar, State
from jaxvol.models.means import Lags, push
from jaxvol.models.theory import expected_variances
from jaxvol.models.theory.protocols import News
from jaxvol.models.variance import Past, VarianceModel


class _Squares(NamedTuple):
    """A ``Past`` whose ``news`` is one array of squared shocks, newest first.

    ``known`` is None, except at the start of a short forecast. ``news`` then leaves out the shocks
    before the origin, and ``known`` has what they add to each level after the coming one.
    """

    levels: Lags
    news: Array
    returns: Lags
    shocks: Lags
    known: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class SquaresFilter(VarianceModel):
    """The equation σ²[t] = constant + Σ weight[j] e²[t-j], over j from 1 to ``_reach``.

    A subclass declares its parameters and starts, and writes ``_reach`` and ``_coefficients``.
    """

    # To hold the first variance for as long as the longest lag would waste most of a sample.
    _presample_names: ClassVar[tuple[str, ...]] = ("backcast", "sample", "unconditional")
    stable_fields: ClassVar[tuple[str, ...]] = ("news", "returns", "shocks")

    @property
    @abstractmethod
    def _reach(self) -> int:
        """The longest lag."""

    @abstractmethod
    def _coefficients(self, params: Params) -> tuple[Array, Array]:
        """Compute the constant, of shape (), and the weights from lag 1, of shape (reach,)."""

    @property
    def lag_counts(self) -> tuple[int, int]:
        return self._reach, 0

    @property
    def default_burn(self) -> int:
        return super().default_burn and max(super().default_burn, self._reach)

    def constants(self, params: Params) -> dict[str, Array]:
        constant, weights = self._coefficients(params)
        return super().constants(params) | {"lags.constant": constant, "lags.weights": weights}

    def news(self, params: Params, shock: Array, level: Array) -> Array:
        return shock**2

    def step(self, params: Params, news: Sequence[Array] | Array, levels: Lags) -> Array:
        """Sum the squares in ``news`` with their weights. Any that it lacks count as zero."""
        weights = params["lags.weights"][: len(news)]
        return params["lags.constant"] + (weights * jnp.asarray(news)).sum()

    def persistence(self, params: Params) -> Scalar:
        """Return the sum of the weights."""
        return params["lags.weights"].sum()

    def intercept(self, params: Params) -> Array:
        return params["lags.constant"]

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        return self.long_run_level(params, regressor_means)

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.linear(self, params, state, rows)

    # One row at a time.

    def _after(self, params: Params, variance: Array, news: News | None, returns: Lags) -> Past:
        square = self.presample_news(params, variance) if news is None else news
        earlier = jnp.full(self._reach, cast(Array, square))
        shocks = (jnp.zeros_like(variance),) * self.mean_equation.ma_order
        return cast(Past, _Squares((self.step(params, earlier, ()),), earlier[1:], returns, shocks))

    def _advance(
        self, params: Params, state: Past, level: Array, y: Array, shock: Array, latest: News
    ) -> Past:
        past = cast(_Squares, state)
        news = jnp.append(cast(Array, latest), past.news)
        coming, known = self.step(params, news, ()), past.known
        if known is not None:
            coming, known = coming + known[0], jnp.roll(known, -1)
        lags = push(y, past.returns), push(shock, past.shocks)
        return cast(Past, _Squares((coming,), news[:-1], *lags, known))

    def state_for_horizon(self, params: Params, state: _Squares, horizon: int) -> _Squares:
        if horizon >= self._reach:
            return state
        none = jnp.zeros(horizon, state.news.dtype)
        known = self._sums(params, jnp.concatenate([state.news[::-1], none]))
        return state._replace(news=none[1:], known=known)

    # All rows at once.

    @property
    def observes_all_rows(self) -> bool:
        # An in-mean term feeds the variance back into the shocks.
        return not (self.mean_equation.in_mean or self.mean_equation.is_changed)

    def observe_all(self, params: Params, state: _Squares, rows: Row) -> Output:
        shocks = self._shocks(params, state, rows)
        squares = jnp.concatenate([state.news[::-1], shocks**2])
        later = params["lags.constant"] + self._sums(params, squares)[:-1]
        levels = jnp.append(state.levels[0], later)
        variances = levels + self.variance_x_term(params, rows.variance_x)
        loglik = jax.vmap(self._log_density, (None, 0, 0))(params, shocks, variances)
        return Output(loglik, shocks, variances)

    def _shocks(self, params: Params, state: _Squares, rows: Row) -> Array:
        """Compute the shocks of n rows, of shape (n,)."""
        mean, order = self.mean_equation, len(state.returns)
        if mean.ma:

            def step(lags: tuple[Lags, Lags], row: Row) -> tuple[tuple[Lags, Lags], Array]:
                shock = row.y - mean.linear(params, *lags, row.mean_x)
                return (push(row.y, lags[0]), push(shock, lags[1])), shock

            return time_scan.scan(step, (state.returns, state.shocks), rows)[1]
        y = jnp.concatenate([*(x[None] for x in reversed(state.returns)), rows.y])
        lagged = tuple(y[order - lag : len(y) - lag] for lag in range(1, order + 1))
        return rows.y - mean.linear(params, lagged, (), rows.mean_x)

    def _sums(self, params: Params, squares: Array) -> Array:
        """Weight each run of ``_reach`` consecutive ``squares``, which come oldest first.

        Of reach − 1 + n squares, that gives n sums. They come from the discrete Fourier transform.
        """
        size, weights = _fourier_size(len(squares)), params["lags.weights"]
        spectrum = jnp.fft.rfft(squares, size) * jnp.fft.rfft(weights, size)
        return jnp.fft.irfft(spectrum, size)[self._reach - 1 : len(squares)]


def _fourier_size(least: int) -> int:
    """Round a length up to 4, 5, 6 or 8 times a power of two, at which a transform is quick."""
    unit = 1 << max(least.bit_length() - 3, 0)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= least)
