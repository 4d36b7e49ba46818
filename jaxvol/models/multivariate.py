"""Models of several series at once, and the two that join margins by their correlations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.errors import InputError, suggest
from jaxvol.models.base import Model, Parameter, Params, Scalar, Specification, checked_model


class MultivariateModel(Specification):
    """A model of all the columns of a table together. Its parameters are named after them."""


Label = TypeVar("Label", bound=Hashable)
# The margins as a user gives them, and as a model stores them so that it can be hashed.
MarginsLike = Model | MultivariateModel | Sequence[Model] | Mapping[Label, Model]
Margins = Model | MultivariateModel | tuple[Model, ...] | frozenset[tuple[Hashable, Model]]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class CorrelationModel(MultivariateModel):
    """Margins that give each series' z = e / σ, and a recursion for the correlations of z."""

    margins: Margins

    def __init__(self, margins: MarginsLike[Label]) -> None:
        object.__setattr__(self, "margins", _checked_margins(margins))

    def __repr__(self) -> str:
        shown: object = self.margins
        if isinstance(self.margins, frozenset):
            shown = dict(sorted(self.margins, key=lambda pair: str(pair[0])))
        elif isinstance(self.margins, tuple):
            shown = list(self.margins)
        options = "".join(f", {k}={v!r}" for k, v in vars(self).items() if k != "margins" and v)
        return f"{type(self).__name__}({shown!r}{options})"

    def margins_of(self, series: Sequence[Hashable]) -> list[Model]:
        """The univariate model of each of these series."""
        margins = self.margins
        if isinstance(margins, Model):
            return [margins] * len(series)
        if isinstance(margins, frozenset):
            named, labels = {str(k): model for k, model in margins}, list(map(str, series))
            if unknown := set(named) - set(labels):
                name = min(unknown)
                raise InputError(f"margins names no series {name!r}. {suggest(name, labels)}")
            if missing := set(labels) - set(named):
                name = min(missing)
                raise InputError(f"margins has no model for {name!r}. Give one for each series.")
            return [named[label] for label in labels]
        assert isinstance(margins, tuple)
        if len(margins) != len(series):
            raise InputError(
                f"margins has {len(margins)} models, and there are {len(series)} series. Give one "
                "model for all, or one for each."
            )
        return list(margins)


def _checked_margins(margins: object) -> Margins:
    """Validate a user's ``margins``, and return them in a form that can be hashed."""
    if isinstance(margins, Mapping):
        return frozenset((k, checked_model(f"margins[{k!r}]", v)) for k, v in margins.items())
    if isinstance(margins, list | tuple):
        return tuple(checked_model(f"margins[{i}]", item) for i, item in enumerate(margins))
    if isinstance(margins, MultivariateModel) and not isinstance(margins, CorrelationModel):
        return margins
    return checked_model("margins", margins)


class CCC(CorrelationModel):
    """Constant conditional correlations: the covariance is D[t] R D[t], with D = diag(σ).

    R has the entries ``rho[i,j]``.

    Args:
        margins: One univariate model for all columns; a list or a dict with one for each; or a
            ``MultiLogGARCH`` or ``MultiLogARCH``.
    """


@dataclass(frozen=True, eq=False, repr=False, init=False)
class DCC(CorrelationModel):
    """Engle's dynamic conditional correlations, with z = e / σ from the margins.

        Q[t] = (1 − a − b) S + a z[t-1] z[t-1]′ + b Q[t-1],    Q[1] = S

    The correlation matrix is Q[t] scaled to a unit diagonal. S has the entries ``rho[i,j]``.

    Args:
        margins: As in ``CCC``.
        corrected: Aielli's correction: each z enters times the root of its entry on the diagonal
            of Q, which makes S the mean of Q and its estimate consistent.
    """

    corrected: bool

    def __init__(self, margins: MarginsLike[Label], *, corrected: bool = False) -> None:
        super().__init__(margins)
        object.__setattr__(self, "corrected", checks.flag("corrected", corrected))


@dataclass(frozen=True)
class Dynamics:
    """The recursion of Q apart from any margins, so that all margins share its compiled code."""

    corrected: bool = False

    parameters = (Parameter("a", 0.0, 1.0), Parameter("b", 0.0, 1.0))
    # (a, b): the more series, the smaller a tends to be. The last are corners with rival maxima.
    starts = ((0.03, 0.94), (0.004, 0.98), (0.04, 0.7), (0.05, 0.1))

    @staticmethod
    def of(model: MultivariateModel) -> "Dynamics":
        """A model's recursion. Constant correlations are the one with a = b = 0."""
        return Dynamics(isinstance(model, DCC) and model.corrected)

    @staticmethod
    def constraints(params: Params) -> dict[str, Array]:
        """Labelled quantities that must not be negative."""
        return {"a + b <= 1": 1 - params["a"] - params["b"]}

    def shock(self, diagonal: Array, z: Array) -> Array:
        """What enters the recursion for z, given the diagonal of Q."""
        return z * jnp.sqrt(diagonal) if self.corrected else z

    def step(self, theta: Array, target: Scalar, products: Array, q: Array) -> Array:
        """Entries of the next Q, from the same entries of S, the shocks' products and Q."""
        a, b = theta[0], theta[1]
        return (1 - a - b) * target + a * products + b * q
