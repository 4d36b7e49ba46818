"""The base class of models and distributions, which hold settings and never data."""

import inspect
import math
from dataclasses import fields
from typing import TYPE_CHECKING, Self, cast

from jax import Array

from jaxvol.models.inheritance import Formula, drop_stale_formulas, is_users_class
from jaxvol.models.parameter import Scalar

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


class Specification:
    """A model or a distribution, which is equal to another of the same class and attributes.

    Compiled programs are looked up by it, so its attributes must be hashable. A user's subclass
    that changes an equation loses the formulas derived from the old one: see ``inheritance``.
    """

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        if is_users_class(cls):
            drop_stale_formulas(cls)

    @classmethod
    def _formula_fallbacks(cls) -> dict[str, Formula]:
        """List the methods that a subclass loses if it changes what they are derived from."""
        return {}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(vars(self).items())))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in ("fit", "simulate", "forecast"):
                call = "jaxvol.fit(model, y).forecast" if name == "forecast" else f"jaxvol.{name}"
                raise AttributeError(f"A model holds no data, and has no {name}. Call {call}.")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def fields_repr(model: "DataclassInstance") -> str:
    """Write a dataclass as the call that builds it, without keywords that have their defaults."""
    listed = [f for f in fields(model) if f.init and not f.kw_only]
    listed += [f for f in fields(model) if f.kw_only and getattr(model, f.name) != f.default]
    arguments = ", ".join(f"{f.name}={_stable_repr(getattr(model, f.name))}" for f in listed)
    return f"{type(model).__name__}({arguments})"


def _stable_repr(value: object) -> str:
    """Like ``repr``, but write a function as its name, since its address varies by process."""
    return value.__name__ if inspect.isfunction(value) else repr(value)


class TracedNumber(float):
    """Stands in a model for one of its numbers, such as ``presample``, while a program is traced.

    The program then serves every value of that number. Only built-in models ever hold one, and
    they read it with ``as_data``. As a float it is NaN.
    """

    array: Array

    def __new__(cls, array: Array) -> Self:
        number = super().__new__(cls, math.nan)
        number.array = array
        return number


def as_data(number: object) -> Scalar:
    """Read a model's number: the array that a ``TracedNumber`` stands for, or else the float."""
    return number.array if isinstance(number, TracedNumber) else cast(float, number)
