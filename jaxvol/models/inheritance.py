"""Every question about what a subclass has overridden is answered here.

A subclass of ``GARCH`` that replaces ``news`` has another equation, for which GARCH's persistence
and forecasts are wrong. Two things keep it from using them:

- Each class lists in ``_formula_fallbacks`` the methods that are derived from its equation.
  ``drop_stale_formulas`` replaces those by general forms when a user's subclass is defined.
- Code that relies on a part of the equation without calling it first asks one of the functions
  below, such as ``changes_equation``.
"""

from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, Protocol


class Formula(NamedTuple):
    """A method that holds only for the equation of the class that defines it.

    Attributes
    ----------
    sources : tuple of str
        The names of the methods from which it is derived.
    general : callable
        What takes its place when one of those changes: a method that is right for any equation,
        or one that says that there is no formula.
    """

    sources: tuple[str, ...]
    general: Callable[..., object]


class _ListsFormulas(Protocol):
    @classmethod
    def _formula_fallbacks(cls) -> dict[str, Formula]: ...


class _ListsEquation(Protocol):
    _equation_method_names: ClassVar[tuple[str, ...]]


class _ListsFilter(Protocol):
    _filter_method_names: ClassVar[tuple[str, ...]]


def drop_stale_formulas(kind: type[_ListsFormulas]) -> None:
    """Give a class the general form of each formula that it would inherit for another equation.

    The class is changed in place. It can still call its parent's formula through ``super``.
    """
    for name, (sources, general) in kind._formula_fallbacks().items():
        owner = next((parent for parent in kind.__mro__ if name in vars(parent)), kind)
        if getattr(kind, name, general) is not general and overrides(kind, sources, owner):
            setattr(kind, name, general)


def falls_back_on(model: object, name: str, general: Callable[..., object]) -> bool:
    """Tell whether ``drop_stale_formulas`` has put ``general`` in place of the method ``name``."""
    return getattr(type(model), name) is general


# What a user's subclass has changed.


def changes_equation(model: _ListsEquation) -> bool:
    """Tell whether a user's subclass replaces any method that states its parent's equation."""
    return overrides(type(model), model._equation_method_names)


def changes_filter(model: _ListsFilter) -> bool:
    """Tell whether a user's ``VarianceModel`` replaces the filter or the simulator itself.

    Its ``news`` and ``step`` then need not describe how its variance moves.
    """
    return overrides(type(model), model._filter_method_names)


def changes_mean(mean: object) -> bool:
    """Tell whether a user's subclass of ``ARMA`` replaces the equation of the mean."""
    return overrides(type(mean), ("linear", "premium"))


def changes_joint_equation(model: object) -> bool:
    """Tell whether a user's subclass of a multivariate log model replaces its equation."""
    return overrides(type(model), ("begin", "level", "advance", "terms", "regressor_term"))


# Which shortcuts are open to a class, whether it is built in or a user's.


def level_is_variance(model: object) -> bool:
    """Tell whether a ``VarianceModel``'s equation runs on σ² itself."""
    return keeps_default(type(model), "to_variance")


def standardizes_by_variance(model: object) -> bool:
    """Tell whether a ``VarianceModel`` computes z and ln σ² from σ², and not from its level."""
    return keeps_default(type(model), "standardize")


def has_plain_likelihood(model: object) -> bool:
    """Tell whether a ``VarianceModel``'s log density is ln f(e / σ) − ½ ln σ², computed from σ²."""
    return keeps_default(type(model), "observe") and standardizes_by_variance(model)


def density_is_of_square(distribution: object) -> bool:
    """Tell whether an ``OfSquare`` distribution's ``logpdf`` just calls ``logpdf_of_square``."""
    return keeps_default(type(distribution), "logpdf")


# The tests on classes from which those are built.


def is_users_class(kind: type) -> bool:
    """Tell whether a class was defined outside this package."""
    return not kind.__module__.startswith("jaxvol.")


def same_methods(kind: type, parent: type, methods: Iterable[str]) -> bool:
    """Tell whether two classes have the very same function for each of these methods."""
    return all(getattr(kind, name) is getattr(parent, name) for name in methods)


def keeps_default(kind: type, method: str) -> bool:
    """Tell whether a class has a method as the most basic of its built-in ancestors writes it."""
    for parent in reversed(kind.__mro__):
        if not is_users_class(parent) and _implements(parent, method):
            return same_methods(kind, parent, [method])
    return False


def overrides(kind: type, methods: Iterable[str], since: type = object) -> bool:
    """Tell whether a user's class replaces one of these methods with a different function.

    The classes that count are ``kind`` and its ancestors before ``since``, in the order in which
    methods are resolved. To fill in an abstract method is to state an equation, and not to change
    one, so that does not count.
    """
    ancestors = kind.__mro__
    return any(
        _implements(parent, name) and vars(parent)[name] is not vars(child)[name]
        for place, child in enumerate(ancestors[: ancestors.index(since)])
        if is_users_class(child)
        for name in vars(child).keys() & methods
        for parent in ancestors[place + 1 :]
    )


def _implements(kind: type, method: str) -> bool:
    """Tell whether a class's own body defines a method, and not as an abstract one."""
    return method in vars(kind) and not getattr(vars(kind)[method], "__isabstractmethod__", False)
