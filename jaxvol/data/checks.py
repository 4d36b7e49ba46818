"""Validation of scalar arguments and of sizes, and the limits that the package states.

A check raises ``InputError`` if it fails. Its ``name`` is the argument as the message calls it.
"""

import math
import numbers
import os
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from jaxvol.errors import DataWarning, InputError, shown, suggest, warn

# Every lag is written out in the compiled step, so compilation bounds their number.
MAX_LAG = 100
# Up to so many parameters, the compiled step has the derivative of each written out.
FEW_PARAMETERS = 64
MAX_REPLICATIONS = 2**31 - 1
# Outside this range the fourth powers in the information matrix leave float64.
SCALE_RANGE = (1e-30, 1e30)
# Time gaps this close, relative to their size, count as equal.
SAME_GAP = 1e-6


def integer(name: str, value: object, lowest: int, highest: int | None = None) -> int:
    """Return ``value`` as an int, if it is a whole number from ``lowest`` to ``highest``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number; got {shown(value)}.")
    if int(value) < lowest:
        raise InputError(f"{name} must be at least {lowest}; got {value}.")
    if highest is not None and int(value) > highest:
        raise InputError(f"{name} is limited to {highest}; got {value}.")
    return int(value)


def seed(value: object) -> int:
    """Return ``value`` as a seed: a whole number from 0 to 2**63 - 1, and never None."""
    if value is None:
        raise InputError("seed is required, so that the draws can be repeated. Pass seed=0, say.")
    return integer("seed", value, 0, 2**63 - 1)


def tail(alpha: object) -> float:
    """Return ``alpha`` as the probability that an interval misses, with a warning above 0.5."""
    if (value := number("alpha", alpha, positive=True)) >= 1:
        raise InputError(f"alpha must be below 1, such as 0.05 for 95%; got {alpha}.")
    if value > 0.5:
        warn(
            f"alpha is the probability of a miss, so {value:g} gives a {1 - value:.0%} interval. "
            f"For {value:.0%}, pass {1 - value:g}.",
            DataWarning,
        )
    return value


def number(name: str, value: object, *, positive: bool = False, infinite: bool = False) -> float:
    """Return ``value`` as a float, which must be finite unless ``infinite`` is set."""
    try:
        array = np.asarray(value) if np.isscalar(value) or hasattr(value, "shape") else None
    except TypeError:
        raise InputError(f"{name} must be a plain number, and cannot be traced by JAX.") from None
    if array is None or array.shape != () or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number; got {shown(value)}.")
    result = float(array)
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{name} must be a finite number; got {result}.")
    if positive and result <= 0:
        raise InputError(f"{name} must be positive; got {result:g}.")
    return result


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool, if it is Python's or NumPy's True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {shown(value)}.")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``. Otherwise the error suggests the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. {suggest(value, choices)}")
    return value


def fewest(skip: int, free: int) -> int:
    """Return the fewest observations from which ``free`` parameters may be estimated.

    The count includes the first ``skip``, which only start the recursion.
    """
    return skip + max(2 * free, 2)


def enough(subject: str, count: int, skip: int, free: int, kind: str = "observations") -> None:
    """Refuse a series whose ``count`` observations are fewer than ``fewest(skip, free)``.

    In the message, ``subject`` names the series and ``kind`` says what was counted.
    """
    if count < fewest(skip, free):
        raise InputError(
            f"{subject} has {count} {kind}, and this model needs at least {fewest(skip, free)} "
            f"to estimate {free} parameters."
        )


def equal_gaps(dt: object, place: Callable[[int], str] = "position {}".format) -> None:
    """Refuse time gaps, of shape (nobs,), that differ. ``place`` names a row for the message."""
    gaps = np.asarray(dt)
    unequal = np.abs(gaps - gaps[0]) > SAME_GAP * gaps[0]
    if unequal.any():
        i = int(np.argmax(unequal))
        raise InputError(
            f"dt is {gaps[i]:.8g} at {place(i)} and {gaps[0]:.8g} before, but this model takes "
            "equal gaps. Pass one number as dt, or give the model equal_gaps=False and use "
            'method="likelihood".'
        )


def fits_in_memory(what: str, size: int, remedy: str) -> None:
    """Refuse a result of ``size`` bytes that the process could not hold."""
    if size > (memory := _memory_limit()):
        raise InputError(
            f"{what} would take {size / 1e9:,.0f} GB, and this machine allows "
            f"{memory / 1e9:,.0f} GB. {remedy}"
        )


def table_fits(name: str, rows: int, columns: int = 1) -> None:
    """Refuse a table, perhaps mapped from disk, if one series or the results exceed memory."""
    fits_in_memory(f"A series as long as {name}, of {rows:,} rows,", 32 * rows, "Use a part of it.")
    fits_in_memory(f"Results for the {columns:,} columns of {name}", 128 * columns, "Use fewer.")


@cache
def _memory_limit() -> int:
    """Return the machine's memory in bytes, or a lower limit of a container or ``ulimit -v``."""
    if sys.platform == "win32":
        return _windows_memory()
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def _windows_memory() -> int:
    """Return the memory installed in a Windows machine, in bytes."""
    import ctypes

    kilobytes = ctypes.c_ulonglong()
    kernel = ctypes.windll.kernel32  # type: ignore[attr-defined, unused-ignore]
    known = kernel.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
    # A virtual machine may not say. Then only sizes that no machine has are refused.
    return 1024 * kilobytes.value if known else 2**40
