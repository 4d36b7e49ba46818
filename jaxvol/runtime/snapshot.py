"""A private copy of a user's code, with all that it reads, as it stands at a call.

JAX runs a function when it first needs a program, which may be long after the call, and then
keeps that program. A model that reads a global variable would so take its value at some arbitrary
time. Its snapshot has copies of the variables, classes and arrays that it reads, so it means the
same whenever and wherever it is traced.

``copier`` makes the copy. This module keeps recent copies by their fingerprint, so that code which
has not changed gets the same snapshot again, and with it the same programs.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, TypeVar

from jaxvol.models.base import Specification
from jaxvol.models.means import ARMA
from jaxvol.runtime import programs
from jaxvol.runtime.copier import Copier
from jaxvol.runtime.ownership import PLAIN_TYPES

Value = TypeVar("Value")

_MOST_SNAPSHOTS = 128

# Snapshots by their fingerprint's parts, those used longest ago first.
_kept: OrderedDict[Hashable, Any] = OrderedDict()
# The parts of the latest snapshot that shares a class with the user's own code.
_latest_uncopied: Hashable = None
_lock = threading.Lock()


def snapshot(value: Value) -> Value:
    """Return a copy of a model or a function that no later change to the original can reach.

    A built-in model is returned as it is. Libraries' code is taken to be constant.

    For example, with ``power = 2`` and ``kept = snapshot(lambda x: x**power)``, ``kept(3)`` is
    still 9 after ``power = 3``.
    """
    global _latest_uncopied
    if _is_constant(value):
        return value
    copier = Copier()
    copy = copier.complete_copy(value)
    fingerprint = copier.fingerprint
    key = tuple(fingerprint.parts)
    with _lock:
        if fingerprint.has_uncopied_code and _latest_uncopied != key:
            # Two versions of such code compare equal, so a program for either may be stale.
            _latest_uncopied = key
            programs.forget()
        if fingerprint.reads_outside:
            return copy
        copy = _kept[key] = _kept.pop(key, copy)
        if len(_kept) > _MOST_SNAPSHOTS:
            _kept.popitem(last=False)
    return copy


def _is_constant(value: Any) -> bool:
    """Whether a value is made of plain values and built-in models alone, and so needs no copy.

    Every fit asks this, so unlike ``keys.is_built_in`` it does not look for patched classes.
    """
    kind = type(value)
    if kind in PLAIN_TYPES:
        return True
    if kind in (tuple, frozenset):
        return all(map(_is_constant, value))
    built_in = isinstance(value, Specification | ARMA) and kind.__module__.startswith("jaxvol.")
    return built_in and all(map(_is_constant, vars(value).values()))
