"""Estimate a function of a series' product moments, with its variance by a block bootstrap.

The resampling itself is in ``stats.block_bootstrap``.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.runtime.devices import precision
from jaxvol.stats import block_bootstrap
from jaxvol.studies.smooth_results import SmoothEstimate
from jaxvol.studies.vector_function import read_vector_function

_FEWEST_ROWS = 10
_MAX_POWER = 64


def smooth_function(
    x: DataLike,
    moments: Sequence[Sequence[int]] | NDArray[np.integer],
    function: Callable[[Array], object],
    *,
    block_length: float | None = None,
    draws: int = 999,
    seed: int = 0,
    scheme: str = "moving",
    missing: str = "raise",
) -> SmoothEstimate:
    """Estimate a smooth function of product moments, and its variance by a block bootstrap.

    The estimate is the function of the sample means. The bootstrap resamples blocks of the rows
    of products, so no product spans the join between two blocks.

    Parameters
    ----------
    x : array-like
        A stationary series. It is taken as given, and is not demeaned.
    moments : list of tuple of int
        For each moment, its powers of x at lags 0, 1 and so on. So ``[(2,), (4,), (2, 2)]`` is
        E x², E x⁴ and E x²[t] x²[t-1].
    function : callable
        Takes the vector of those moments, and is written with ``jax.numpy``. It returns a number, a
        vector or a dict of numbers.
    block_length : float, optional
        The length of a block, or for the stationary scheme the mean length. By default it follows
        the rule of Politis and White, applied to the function's linear approximation at each row.
    draws : int, default 999
        The number of resamples.
    seed : int, default 0
        Draw r depends on this and on r alone.
    scheme : {"moving", "circular", "stationary"}, default "moving"
        The kind of blocks.
    missing : {"raise", "drop"}, default "raise"
        As in ``fit``.

    Returns
    -------
    SmoothEstimate
        The estimate, with its standard errors and percentile intervals.

    Raises
    ------
    InputError
        If an argument cannot be used, or the function or its gradient is not finite at the sample
        moments.

    Warns
    -----
    DataWarning
        If the function is not finite in some draws.

    References
    ----------
    Politis and White (2004), "Automatic Block-Length Selection for the Dependent Bootstrap".

    Examples
    --------
    The kurtosis about zero is E x⁴ / (E x²)².

    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> kurtosis = jv.smooth_function(returns, [(2,), (4,)], lambda m: m[1] / m[0] ** 2)
    >>> round(kurtosis.value, 2), round(kurtosis.std_err, 2)
    (4.61, 0.35)
    """
    scheme = checks.choice("scheme", scheme, block_bootstrap.SCHEMES)
    draws, seed = checks.integer("draws", draws, 2, checks.MAX_REPLICATIONS), checks.seed(seed)
    powers = _read_moments(moments)
    means, rows = _products(x, powers, missing)
    if block_length is not None:
        block_length = _read_block_length(block_length, scheme, len(rows))
    with precision():
        traced = read_vector_function(function, len(powers))
        value, gradient = map(np.asarray, traced.linearize(means))
        checks.fits_in_memory("This bootstrap", 32 * draws * sum(gradient.shape), "Lower draws.")
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise InputError(
                f"function or its gradient is not finite at the sample moments, {means.tolist()}. "
                "It must be smooth there."
            )
        if block_length is None:
            block_length = block_bootstrap.optimal_length(rows @ gradient.T, scheme)
        deviations = block_bootstrap.deviations(rows, scheme, block_length, draws, seed)
        values = np.array(traced.of_rows(means + deviations))
    values[~np.isfinite(values)] = np.nan
    if failed := np.isnan(values).any(axis=1).sum():
        warn(
            f"function is not finite in {failed:,} of {draws:,} draws, which direct_variance and "
            "conf_int leave out. The moments are near the edge of its domain.",
            DataWarning,
        )
    return SmoothEstimate(
        moments=means,
        nobs=len(rows),
        scheme=scheme,
        block_length=block_length,
        _labels=traced.labels,
        _value=value,
        _linear=deviations @ gradient.T,
        _draws=values,
    )


def variance_autocovariance(
    x: DataLike, lag: int | np.integer | Iterable[int], *, dt: float = 1.0, **options: Any
) -> SmoothEstimate:
    """Estimate the autocovariance of the hidden variance σ² of returns x = √(σ² dt) Z.

    For a normal Z it is E x⁴/(3 dt²) − (E x²/dt)² at lag 0, and E x²[t] x²[t-k]/dt² − (E x²/dt)²
    at lag k.

    Parameters
    ----------
    x : array-like
        Returns of mean zero.
    lag : int or list of int
        A lag in rows, or several.
    dt : float, default 1.0
        The time between rows.
    **options
        The keywords of ``smooth_function``, which say how to bootstrap.

    Returns
    -------
    SmoothEstimate
        Its figures are numbers for one lag. For a list they are Series, labelled ``gamma(k)``.

    Raises
    ------
    InputError
        If an argument cannot be used, or the series is too short for the longest lag.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> found = jv.variance_autocovariance(returns - returns.mean(), [1, 5, 20])
    >>> found.value.round(2).to_dict()
    {'gamma(1)': 6.74, 'gamma(5)': 9.39, 'gamma(20)': 6.4}
    """
    given: Iterable[object]
    if isinstance(lag, Iterable) and not isinstance(lag, str):
        given, several = lag, True
    else:
        given, several = [lag], False
    lags = tuple(dict.fromkeys(checks.integer("lag", k, 0, 10**6) for k in given))
    if not lags:
        raise InputError("lag is empty. Give a lag, or a list of them.")
    gap = checks.number("dt", dt, positive=True)

    def autocovariance(moments: Array) -> Array | dict[str, Array]:
        # At lag 0 the product holds Z⁴, whose mean is 3.
        of_errors = np.array([1.0 if k else 3.0 for k in lags])
        values = (moments[1:] / of_errors - moments[0] ** 2) / gap**2
        return {f"gamma({k})": values[i] for i, k in enumerate(lags)} if several else values[0]

    products = [(2, *[0] * (k - 1), 2) if k else (4,) for k in lags]
    return smooth_function(x, [(2,), *products], autocovariance, **options)


def _read_moments(moments: object) -> list[dict[int, int]]:
    """Check the user's moments, and return for each its powers other than zero, by lag."""

    def items(name: str, given: object) -> list[object]:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        if isinstance(given, list | tuple) and given:
            return list(given)
        raise InputError(
            f"{name} is {given!r}. Give a list with a tuple of powers for each moment, such as "
            "[(2,), (4,), (2, 2)]."
        )

    found = []
    for i, moment in enumerate(items("moments", moments)):
        name = f"moments[{i}]"
        powers = [
            checks.integer(f"A power in {name}", p, 0, _MAX_POWER) for p in items(name, moment)
        ]
        if not any(powers):
            raise InputError(f"{name} has no power above zero, so it is a constant. Leave it out.")
        found.append({lag: power for lag, power in enumerate(powers) if power})
    return found


def _products(x: DataLike, moments: list[dict[int, int]], missing: str) -> tuple[Floats, Floats]:
    """Check a series of n observations, and form the product for each of m moments.

    Returns
    -------
    means
        Each product's mean over all the rows that it has, of shape (m,).
    rows
        The products on the rows that all of them have, of shape (n - longest lag, m).
    """
    panel = read_panel(one_series("x", x, "Choose a column."), missing=missing)
    values = np.asarray(panel.y.values[panel.positions(0), 0], np.float64)
    n, longest = len(values), max(map(max, moments))
    if n < longest + _FEWEST_ROWS:
        raise InputError(
            f"x has {n} observations, and these moments need at least {longest + _FEWEST_ROWS}."
        )
    if np.ptp(values) == 0:
        raise InputError(f"x does not vary: every value is {values[0]:g}.")
    checks.fits_in_memory("These products", 80 * n * len(moments), "Use fewer moments.")
    means, rows = np.empty(len(moments)), np.empty((n - longest, len(moments)), order="F")
    magnitude = abs(np.log10(np.abs(values).max()))
    for j, powers in enumerate(moments):
        # Variances hold the squares of these products.
        if magnitude * sum(powers.values()) > 140:
            raise InputError(f"moments[{j}] is beyond the range of float64. Change the units of x.")
        first = max(powers)
        product = np.ones(n - first)
        for lag, power in powers.items():
            # Repeated multiplication is many times faster than NumPy's power.
            for _ in range(power):
                product *= values[first - lag : n - lag]
        means[j], rows[:, j] = product.mean(), product[longest - first :]
    return means, rows


def _read_block_length(given: object, scheme: str, rows: int) -> float:
    """Check the user's block length against the scheme and the number of rows of products."""
    length = checks.number("block_length", given)
    if not 1 <= length < rows:
        raise InputError(
            f"block_length must be at least 1, and below the {rows} rows of products; got {given}."
        )
    if scheme != "stationary" and not length.is_integer():
        raise InputError(f"block_length must be a whole number for {scheme} blocks; got {given}.")
    return int(length) if length.is_integer() else length
