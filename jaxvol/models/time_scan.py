"""The scan for a model's own loop along time, such as a start-up that reads the whole sample.

A model knows no device. ``runtime.loops`` does, and supplies a scan that suits the one in use.
"""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxvol.array_types import PyTree

Carry = TypeVar("Carry")
Outputs = TypeVar("Outputs")
_Scan = Callable[..., tuple[PyTree, PyTree]]

_scan: _Scan = jax.lax.scan


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, Outputs]], carry: Carry, rows: PyTree
) -> tuple[Carry, Outputs]:
    """Return the last carry and the stacked outputs of ``step``, as ``jax.lax.scan`` does."""
    return _scan(step, carry, rows)


def run_by(equivalent: _Scan) -> None:
    """Have ``scan`` call a function that gives the same results as ``jax.lax.scan``."""
    global _scan
    _scan = equivalent
