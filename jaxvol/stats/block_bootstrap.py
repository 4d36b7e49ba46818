"""Block bootstraps of the means of several series: moving, circular and stationary.

Throughout, ``columns`` has the shape ``(nobs, k)``, with time down the rows. A block's sum is a
difference of two running sums, so the cost of a draw is its number of blocks.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxvol.array_types import Floats, Ints

SCHEMES = ("moving", "circular", "stationary")
# So many blocks stay in the processor's cache.
_BLOCKS_AT_ONCE = 2**14


def optimal_length(columns: Floats, scheme: str) -> float:
    """Estimate each column's optimal block length for one of ``SCHEMES``, and return the longest.

    The rule is that of Politis and White (2004), "Automatic Block-Length Selection for the
    Dependent Bootstrap", with the constants of Patton, Politis and White (2009) and the tuning of
    ``arch``. The result is a whole number, except for the stationary scheme's mean length.
    """
    n = len(columns)
    # The lag window ends at twice the first lag from which so many autocorrelations are small.
    run = max(5, int(math.log10(n)))
    most_lags = math.ceil(math.sqrt(n)) + run
    from scipy import fft  # Slow to import, and every fit loads this file.

    size = fft.next_fast_len(n + most_lags, real=True)
    spectra = np.abs(fft.rfft((columns - columns.mean(axis=0)).T, size)) ** 2
    length = 1.0
    for covariances in fft.irfft(spectra, size)[:, : most_lags + 1]:
        large = np.abs(covariances[:-1]) >= 2 * math.sqrt(math.log10(n) / n) * covariances[0]
        quiet = np.flatnonzero(np.convolve(large, np.ones(run), "valid") == 0)
        window = min(2 * int(quiet[0]), most_lags) if len(quiet) else most_lags
        lags = np.arange(1, window + 1)
        terms = 2 * np.minimum(1, 2 - 2 * lags / window) * covariances[lags]
        if variance := covariances[0] + terms.sum():
            factor = 1.0 if scheme == "stationary" else 1.5
            length = max(length, float(factor * n * (terms @ lags / variance) ** 2) ** (1 / 3))
    length = min(length, math.ceil(min(3 * math.sqrt(n), n / 3)))
    return length if scheme == "stationary" else round(length)


def covariance_of_sums(columns: Floats, length: int) -> Floats:
    """Return the moving block bootstrap's covariance ``(k, k)`` of the columns' sums.

    It is computed from all the blocks of ``length`` rows, so it needs no random draws.
    """
    running = _running_sums(columns - columns.mean(axis=0))
    sums = running[length:] - running[:-length]
    sums -= sums.mean(axis=0)
    return np.asarray(sums.T @ sums * (len(columns) / length / len(sums)))


def deviations(columns: Floats, scheme: str, length: float, draws: int, seed: int) -> Floats:
    """Draw bootstrap means of the columns, less their expectation under the scheme.

    ``scheme`` is one of ``SCHEMES``, and ``length`` is the blocks' length, or for the stationary
    scheme their mean length. A draw has ``nobs`` rows, so its last block is cut short. The result
    has the shape ``(draws, k)``.
    """
    n, width = columns.shape
    # NumPy copies rows of two or four numbers without a call for each.
    centred = np.zeros((n, width + width % 2))
    centred[:, :width] = columns - columns.mean(axis=0)
    # Each stream is read in the order of the draws, so that a draw does not depend on their number.
    streams = [np.random.default_rng(child) for child in np.random.SeedSequence(seed).spawn(2)]
    if scheme == "stationary":
        blocks, draw = _geometric_length_sampler(centred, length, *streams)
    else:
        blocks, draw = _fixed_length_sampler(centred, int(length), scheme == "circular", streams[0])
    step = max(_BLOCKS_AT_ONCE // blocks, 1)
    sums = [draw(min(step, draws - first)) for first in range(0, draws, step)]
    return np.asarray(np.concatenate(sums)[:, :width] / n)


def _fixed_length_sampler(
    columns: Floats, length: int, wraps: bool, stream: np.random.Generator
) -> tuple[int, Callable[[int], Floats]]:
    """Prepare the moving block bootstrap, or with ``wraps`` the circular one.

    Return the number of blocks in a draw, and a function that makes ``count`` more draws and
    returns their centred column sums, ``(count, k)``.
    """
    n = len(columns)
    blocks, starts = -(-n // length), n if wraps else n - length + 1
    running = _running_sums(np.concatenate([columns, columns[:length]]))
    tables = [running[k : k + starts] - running[:starts] for k in (length, (n - 1) % length + 1)]
    # Moving blocks seldom hold the first and last rows, which would bias the draws.
    table = np.concatenate([sums - sums.mean(axis=0) for sums in tables])

    def draw(count: int) -> Floats:
        picks = stream.integers(starts, size=(count, blocks))
        picks[:, -1] += starts
        return _add_rows(table, picks)

    return blocks, draw


def _geometric_length_sampler(
    columns: Floats, length: float, for_starts: np.random.Generator, for_sizes: np.random.Generator
) -> tuple[int, Callable[[int], Floats]]:
    """Prepare the stationary bootstrap, whose blocks have geometric lengths with mean ``length``.

    Return the most blocks in a draw, and a function that makes ``count`` more draws and returns
    their column sums, ``(count, k)``.
    """
    n = len(columns)
    # The count is binomial, and exceeds this in less than one draw in a billion.
    blocks = min(math.ceil(n / length + 6 * math.sqrt(n / length) + 10), n)
    running = _running_sums(np.concatenate([columns, columns]))
    scale = -1 / math.log1p(-1 / length) if length > 1 else 0.0

    def draw(count: int) -> Floats:
        starts = for_starts.integers(n, size=(count, blocks))
        sizes = (scale * for_sizes.standard_exponential((count, blocks))).astype(np.int64) + 1
        ends = np.minimum(sizes.cumsum(axis=1), n)
        ends[:, -1] = n
        stops = starts + np.diff(ends, prepend=0)
        return _add_rows(running, stops) - _add_rows(running, starts)

    return blocks, draw


def _running_sums(columns: Floats) -> Floats:
    """Return the sums of the first 0, 1, ..., nobs rows, ``(nobs + 1, k)``."""
    return np.concatenate([np.zeros_like(columns[:1]), columns.cumsum(axis=0)])


def _add_rows(table: Floats, picks: Ints) -> Floats:
    """Compute ``table[picks].sum(axis=1)`` several times faster, for ``picks`` (draws, blocks)."""
    return np.asarray(np.ones(picks.shape[1]) @ table.take(picks, axis=0))
