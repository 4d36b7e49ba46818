"""The options of a multivariate fit, and the share of them that each estimation takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar, cast

from numpy.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.estimators.options import FitOptions, read_settings
from jaxvol.filter.problem import Problem
from jaxvol.models.multivariate import DCC
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.solver.settings import Settings

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class JointOptions:
    """The options of ``fit``, with those that name parameters spelt out by full name.

    Attributes
    ----------
    common
        The options that hold for every estimation. It has no ``start``, ``fixed`` or ``bounds``.
    start, fixed, bounds
        The user's values by full name, such as ``DAX.omega``. The names have been checked, and each
        value is checked by the estimation that takes it.
    composite
        Whether the method is ``"composite"``, which leaves the first step its own default.
    """

    common: FitOptions
    start: Mapping[str, ArrayLike]
    fixed: Mapping[str, ArrayLike]
    bounds: Mapping[str, Sequence[float | None]]
    composite: bool = False

    @classmethod
    def read(cls, layout: Layout, options: FitOptions) -> Self:
        """Spell out the options as the user gave them, in which ``omega`` stands for all series."""
        composite = isinstance(options.method, str) and options.method == "composite"
        if composite and not isinstance(layout.model, DCC):
            raise InputError(
                f'method="composite" estimates the dynamics of DCC, which {layout.model!r} does '
                "not have. Leave it out."
            )
        method = None if composite else options.method
        return cls(
            composite=composite,
            common=replace(options, method=method, start=None, fixed=None, bounds=None),
            start=cast("dict[str, ArrayLike]", layout.read("start", options.start)),
            fixed=cast("dict[str, ArrayLike]", layout.read("fixed", options.fixed)),
            bounds=cast("dict[str, Sequence[float | None]]", layout.read("bounds", options.bounds)),
        )

    def select(self, own_names: Mapping[str, str]) -> FitOptions:
        """Return the options for estimating some of the parameters.

        ``own_names`` maps the full name of each to the name that it has in that estimation.
        """

        def own(values: Mapping[str, Value]) -> dict[str, Value] | None:
            return {own_names[name]: x for name, x in values.items() if name in own_names} or None

        return replace(
            self.common, start=own(self.start), fixed=own(self.fixed), bounds=own(self.bounds)
        )

    def settings_for(self, problem: Problem) -> Settings:
        """Return the solver's settings for a problem whose parameters have their full names."""
        return read_settings(problem, self.select({name: name for name in problem.names}))
