"""The solver's options, as arrays, so that changing them compiles nothing."""

from typing import NamedTuple

from jax import Array


class Settings(NamedTuple):
    """What can change between calls without compiling again. Vectors are in the user's units.

    Attributes:
        lower, upper: Each parameter's range. Equal ends fix it.
        narrowed: Whether the user set that range.
        start: Starting values, NaN where the search is to choose.
        tolerance: How far from a maximum a certified point may lie, in standard errors.
        max_iterations: The passes allowed from each starting point.
        search: An index into ``SEARCHES``.
    """

    lower: Array
    upper: Array
    narrowed: Array
    start: Array
    tolerance: Array
    max_iterations: Array
    search: Array


SEARCHES = ("none", "auto", "full")
