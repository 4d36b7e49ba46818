"""The base class of models and distributions, which hold settings and never data."""

import inspect
import math
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

from jax import Array

from jaxvol.models.inheritance import Formula, drop_stale_formulas, is_users_class


class Specification:
    """Equal and hashed by type and attributes, so that compiled code is reused safely."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_users_class(cls):
            drop_stale_formulas(cls)

    @classmethod
    def _formulas(cls) -> dict[str, Formula]:
        """The methods that a subclass does not inherit if it changes what they are derived from."""
        return {}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(vars(self).items())))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("fit", "simulate", "forecast"):
                call = "jaxvol.fit(model, y).forecast" if name == "forecast" else f"jaxvol.{name}"
                raise AttributeError(f"A model holds no data, and has no {name}. Call {call}.")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def fields_repr(model: Any) -> str:
    """A dataclass as its call, with only those keywords that differ from their defaults."""
    listed = [f for f in fields(model) if f.init and not f.kw_only]
    listed += [f for f in fields(model) if f.kw_only and getattr(model, f.name) != f.default]
    arguments = ", ".join(f"{f.name}={_named(getattr(model, f.name))}" for f in listed)
    return f"{type(model).__name__}({arguments})"


def _named(value: Any) -> str:
    """A function goes by its name, since its address differs from one process to the next."""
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


def as_data(number: Any) -> Any:
    """A model's number, or the traced array that a ``TracedNumber`` stands for."""
    return number.array if isinstance(number, TracedNumber) else number
