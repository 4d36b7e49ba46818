"""The base class of all models of several series, and the conditional correlation models.

These classes only specify a model. The package ``jaxvol.multivariate`` fits and simulates it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.errors import InputError, suggest
from jaxvol.models.base import Model, Parameter, Params, Scalar, Specification, checked_model
from jaxvol.models.distributions import StudentT

# (a, b): the more series, the smaller a tends to be. The last are corners with rival maxima.
_STARTS = ((0.03, 0.94), (0.004, 0.98), (0.04, 0.7), (0.05, 0.1))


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
        defaults = {"margins": self.margins} | {f.name: f.default for f in fields(self)[1:]}
        given = {k: v for k, v in vars(self).items() if v and v != defaults.get(k)}
        options = "".join(f", {k}={v!r}" for k, v in given.items())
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
    dist : {"normal", "t"}, default "normal"
        The joint distribution of z. ``"t"`` is the multivariate t with covariance R[t] and ``nu``
        degrees of freedom. Paths then come from it, and a margin's own ``dist`` serves only to
        estimate that margin.
    asymmetric : bool, default False
        Whether to add g (n[t-1] n[t-1]′ − N), where n = min(z, 0) and N is the mean of n n′. With δ
        the largest eigenvalue of S⁻¹N, the limit is then a + b + δg ≤ 1.
    presample : {"target", "rmgarch"}, default "target"
        ``"rmgarch"`` follows that R package: S and N are centred sample covariances, and the
        recursion starts one row earlier, from S and a z of zero.

    References
    ----------
    Engle, R. F. (2002). Dynamic conditional correlation: a simple class of multivariate generalized
    autoregressive conditional heteroskedasticity models.

    Aielli, G. P. (2013). Dynamic conditional correlation: on properties and estimation.

    Cappiello, L., Engle, R. F. and Sheppard, K. (2006). Asymmetric dynamics in the correlations of
    global equity and bond returns.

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

    corrected: bool = False
    dist: str = "normal"
    asymmetric: bool = False
    presample: str = "target"

    def __init__(
        self,
        margins: MarginsLike[Label],
        *,
        corrected: bool = False,
        dist: str = "normal",
        asymmetric: bool = False,
        presample: str = "target",
    ) -> None:
        super().__init__(margins)
        vars(self).update(
            corrected=checks.flag("corrected", corrected),
            dist=checks.choice("dist", dist, ("normal", "t")),
            asymmetric=checks.flag("asymmetric", asymmetric),
            presample=checks.choice("presample", presample, ("target", "rmgarch")),
        )
        if corrected and (asymmetric or presample == "rmgarch"):
            raise InputError(
                "Aielli's correction holds for the symmetric recursion towards a correlation "
                "matrix. Leave out corrected, or else asymmetric and presample."
            )


@dataclass(frozen=True)
class Dynamics:
    """The recursion of Q in ``DCC``, kept apart so that all margins share its compiled code.

    Its vector of parameters, ``theta``, has a and b, then g under asymmetry, then any nu.

    Attributes
    ----------
    corrected, asymmetric : bool
        The options of ``DCC``.
    student, as_rmgarch : bool
        Whether it has ``dist="t"``, and ``presample="rmgarch"``.
    """

    corrected: bool = False
    asymmetric: bool = False
    student: bool = False
    as_rmgarch: bool = False

    @staticmethod
    def of(model: MultivariateModel) -> "Dynamics":
        """Return a model's recursion. Constant correlations are the plain one with a = b = 0."""
        if not isinstance(model, DCC):
            return Dynamics()
        student, as_rmgarch = model.dist == "t", model.presample == "rmgarch"
        return Dynamics(model.corrected, model.asymmetric, student, as_rmgarch)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The entries of ``theta``."""
        names = ("a", "b", "g") if self.asymmetric else ("a", "b")
        shape = StudentT.parameters if self.student else ()
        return *(Parameter(name, 0.0, 1.0) for name in names), *shape

    @property
    def starts(self) -> list[tuple[float, ...]]:
        """Starting values of ``theta``."""
        shape = (8.0,) * self.student
        if self.asymmetric:
            return [(0.75 * a, b, a / 4, *shape) for a, b in _STARTS]
        return [(a, b, *shape) for a, b in _STARTS]

    @staticmethod
    def constraints(params: Params, ratio: Sequence[Scalar] = ()) -> dict[str, Array]:
        """Return the labelled slack of a + b + δg ≤ 1. ``ratio`` holds δ if there is a g."""
        slack = 1 - params["a"] - params["b"]
        if not ratio:
            return {"a + b <= 1": slack}
        return {"a + b + delta g <= 1": slack - ratio[0] * params["g"]}

    @staticmethod
    def persistence(params: Params) -> Array:
        """Return the share of a shock to Q that is left one period later: a + b + g / 2."""
        return params["a"] + params["b"] + params.get("g", 0.0) / 2

    def is_constant(self, theta: Floats) -> bool:
        """Whether no shock moves the correlations at these known values."""
        return not (theta[0] or (self.asymmetric and theta[2]))

    def step(
        self, theta: Array, target: Scalar, products: Array, q: Array, negative: Scalar = 0.0
    ) -> Array:
        """Advance Q by one period, entry by entry.

        ``target``, ``products`` and ``q`` hold the same entries of S, of the shocks' outer product
        and of Q, in any shapes that broadcast together. ``negative`` is what g multiplies.
        """
        a, b = theta[0], theta[1]
        moved = (1 - a - b) * target + a * products + b * q
        return moved + theta[2] * negative if self.asymmetric else moved
