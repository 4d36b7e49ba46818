"""The base class of all models of several series, and the conditional correlation models.

These classes only specify a model. The package ``jaxvol.multivariate`` fits and simulates it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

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
    """A model in two parts: margins that give each series' z = e / σ, and the correlations of z.

    Attributes
    ----------
    margins : Model, MultivariateModel, tuple or frozenset
        The constructor's argument, with a list stored as a tuple and a dict as a set of pairs.
    """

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
        """Return the univariate model of each series.

        Parameters
        ----------
        series : sequence of hashable
            The labels of the columns. They are matched to the keys of a dict as strings.

        Returns
        -------
        list of Model
            One model for each label, in the same order.

        Raises
        ------
        InputError
            If the margins were given as a list or a dict that does not match these series.

        :meta private:
        """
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
    """Bollerslev's model of constant conditional correlations.

    The margins give each series' shock e and volatility σ. The shocks' conditional covariance is

        H[t] = D[t] R D[t],    D[t] = diag(σ[t])

    R is the correlation matrix of z = e / σ, and is positive definite. Its entries are the
    parameters ``rho[i,j]``, where i and j are labels of series. A margin's parameters are named
    after its series, as in ``stocks.omega``. The margins are fitted first, and R second.

    Parameters
    ----------
    margins : Model, list of Model, dict of Model, MultiLogGARCH or MultiLogARCH
        One univariate model for all columns; one for each, in order or by label; or a multivariate
        log model.

    References
    ----------
    Bollerslev, T. (1990). Modelling the coherence in short-run nominal exchange rates: a
    multivariate generalized ARCH model.

    Examples
    --------
    >>> import jaxvol as jv
    >>> import pandas as pd
    >>> rho = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["A", "B"], columns=["A", "B"])
    >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85, "rho": rho}
    >>> model = jv.CCC(jv.GARCH())
    >>> table = jv.simulate(model, truth, 2000, seed=0).to_frame()
    >>> fit = jv.fit(model, table)
    >>> fit.params[["A.beta[1]", "B.beta[1]", "rho[A,B]"]].round(2).tolist()
    [0.85, 0.84, 0.51]
    """


@dataclass(frozen=True, eq=False, repr=False, init=False)
class DCC(CorrelationModel):
    """Engle's model of dynamic conditional correlations.

    The margins give each series' shock e, its volatility σ and z = e / σ. The correlation matrix
    R[t] of z is Q[t] scaled to a unit diagonal, where

        Q[t] = (1 − a − b) S + a z[t-1] z[t-1]′ + b Q[t-1],    Q[1] = S

    The parameters ``a`` and ``b`` are not negative, and their sum is at most 1. The entries of the
    correlation matrix S are ``rho[i,j]``, where i and j are labels of series. A margin's parameters
    are named after its series, as in ``stocks.omega``. The margins are fitted first.

    Parameters
    ----------
    margins : Model, list of Model, dict of Model, MultiLogGARCH or MultiLogARCH
        One univariate model for all columns; one for each, in order or by label; or a multivariate
        log model.
    corrected : bool, default False
        Whether to apply Aielli's correction. Each z then enters times the root of its entry on the
        diagonal of Q, which makes S the mean of Q and its estimate consistent.

    References
    ----------
    Engle, R. F. (2002). Dynamic conditional correlation: a simple class of multivariate generalized
    autoregressive conditional heteroskedasticity models.

    Aielli, G. P. (2013). Dynamic conditional correlation: on properties and estimation.

    Examples
    --------
    >>> import jaxvol as jv
    >>> import pandas as pd
    >>> rho = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["A", "B"], columns=["A", "B"])
    >>> margins = {"mu": 0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
    >>> truth = margins | {"rho": rho, "a": 0.05, "b": 0.9}
    >>> model = jv.DCC(jv.GARCH())
    >>> table = jv.simulate(model, truth, 2000, seed=0).to_frame()
    >>> jv.fit(model, table).params[["rho[A,B]", "a", "b"]].round(2).tolist()
    [0.51, 0.06, 0.89]
    """

    corrected: bool

    def __init__(self, margins: MarginsLike[Label], *, corrected: bool = False) -> None:
        super().__init__(margins)
        object.__setattr__(self, "corrected", checks.flag("corrected", corrected))


@dataclass(frozen=True)
class Dynamics:
    """The recursion of Q in ``DCC``, kept apart so that all margins share its compiled code.

    Attributes
    ----------
    corrected : bool
        Whether Aielli's correction applies.
    """

    corrected: bool = False

    parameters = (Parameter("a", 0.0, 1.0), Parameter("b", 0.0, 1.0))
    # (a, b): the more series, the smaller a tends to be. The last are corners with rival maxima.
    starts = ((0.03, 0.94), (0.004, 0.98), (0.04, 0.7), (0.05, 0.1))

    @staticmethod
    def of(model: MultivariateModel) -> "Dynamics":
        """Return a model's recursion. Constant correlations are the plain one with a = b = 0."""
        return Dynamics(isinstance(model, DCC) and model.corrected)

    @staticmethod
    def constraints(params: Params) -> dict[str, Array]:
        """Return the slack of a + b ≤ 1 under its label. It must not be negative."""
        return {"a + b <= 1": 1 - params["a"] - params["b"]}

    def step(self, theta: Array, target: Scalar, products: Array, q: Array) -> Array:
        """Advance Q by one period, entry by entry.

        ``theta`` is the vector (a, b). ``target``, ``products`` and ``q`` hold the same entries of
        S, of the shocks' outer product and of Q, in any shapes that broadcast together.
        """
        a, b = theta[0], theta[1]
        return (1 - a - b) * target + a * products + b * q
