"""Keep a subclass that changes an equation from inheriting what was derived from the old one."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple


class Formula(NamedTuple):
    """A method that holds only for the equation of the class that defines it.

    Attributes:
        sources: The methods that state the equation.
        general: What takes its place when one of those changes: a method that is right for any
            equation, or one that says that there is no formula.
    """

    sources: tuple[str, ...]
    general: Callable[..., Any]


def drop_stale_formulas(kind: type, formulas: Mapping[str, Formula]) -> None:
    """Give a class the general form of each formula that it would inherit for another equation.

    A subclass can still call its parent's formula through ``super``.
    """
    for name, (sources, general) in formulas.items():
        owner = next((parent for parent in kind.__mro__ if name in vars(parent)), kind)
        if getattr(kind, name, general) is not general and overrides(kind, sources, owner):
            setattr(kind, name, general)


def overrides(kind: type, methods: Iterable[str], since: type = object) -> bool:
    """Whether a user's class, between ``kind`` and its ancestor ``since``, replaces such a method.

    To fill in an abstract method is to state an equation, and not to change one.
    """
    line = kind.__mro__
    return any(
        not getattr(vars(parent)[name], "__isabstractmethod__", False)
        and vars(parent)[name] is not vars(child)[name]
        for place, child in enumerate(line[: line.index(since)])
        if not child.__module__.startswith("jaxvol.")
        for name in vars(child).keys() & methods
        for parent in line[place + 1 :]
        if name in vars(parent)
    )
