"""The solver's options, as arrays, so that changing them compiles nothing."""

from typing import NamedTuple

from jax import Array

from jaxvol.array_types import Positions


class Settings(NamedTuple):
    """The options that can change between calls without compiling again.

    Vectors have shape (k,) and are in the user's units. The other fields are scalars.

    Attributes
    ----------
    lower, upper
        The ends of each parameter's range. Equal ends fix it.
    narrowed
        Whether the user set each parameter's range.
    start
        The starting values, with NaN where the search is to choose. An estimator also takes one
        row of them for each series of its batch, in shape (series, k), with NaN in the same places.
    tolerance
        How far from the first-order conditions a certified point may lie, in standard errors.
    max_iterations
        The passes over the data that are allowed from each starting point.
    search
        The position in ``SEARCHES`` of the rule for further starting points.
    """

    lower: Array
    upper: Array
    narrowed: Array
    start: Array
    tolerance: Array
    max_iterations: Array
    search: Array

    def of_series(self, rows: int | Positions) -> "Settings":
        """Return the settings of some series of a batch. One number drops the series' axis."""
        return self if self.start.ndim == 1 else self._replace(start=self.start[rows])


# Run from the first start alone, from the others if a rival is likely, or from all of them.
SEARCHES = ("none", "auto", "full")
