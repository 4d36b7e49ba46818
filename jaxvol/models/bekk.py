"""The BEKK model of a whole covariance matrix, and its likelihood as an ordinary filter."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.models.base import (
    Model,
    Output,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    fields_repr,
    summarize_residuals,
)
from jaxvol.models.elementary import log
from jaxvol.models.lagged import NO_EFFECT
from jaxvol.models.multivariate import MultivariateModel

# Starting values of the shares of the last shock and of the last covariance, and of the part of A
# off its diagonal. Each treats all the series alike.
_GRID = ((0.04, 0.94, 0.0), (0.015, 0.98, 0.0), (0.1, 0.8, 0.0), (0.1, 0.3, 0.0))
_SPILLOVERS = ((0.06, 0.8, 0.1), (0.08, 0.75, -0.1))
_SQUARINGS = 40


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class BEKK(MultivariateModel):
    """Engle and Kroner's model, whose covariance matrix H is positive definite by construction.

    The shocks e are the returns less their means. They are normal, with the covariance

        H[t] = C C′ + A′ e[t-1] e[t-1]′ A + G′ H[t-1] G

    and H[1] is the sample mean of e e′. C is lower triangular, and its diagonal is not negative.
    The entries are the parameters ``C[i,j]``, ``A[i,j]`` and ``G[i,j]``, where i and j are labels
    of series, and ``A[i,j]`` carries the shock of i into j. All are fitted together. The
    persistence, which is the spectral radius of A ⊗ A + G ⊗ G, is at most 1. A and −A are the same
    model, as are G and −G, and the search starts from positive diagonals.

    Parameters
    ----------
    kind : {"full", "diagonal", "scalar"}, default "full"
        The form of A and G. The scalar model is H[t] = C C′ + a e[t-1] e[t-1]′ + g H[t-1].
    mean : {"zero", "constant"}, default "zero"
        With a constant, each series has a mean such as ``stocks.mu``.

    References
    ----------
    Engle, R. F. and Kroner, K. F. (1995). Multivariate simultaneous generalized ARCH.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.BEKK("scalar")
    >>> truth = {"C": [[0.2, 0], [0.1, 0.2]], "a": 0.08, "g": 0.87}
    >>> table = jv.simulate(model, truth, 2000, seed=0).to_frame()
    >>> jv.fit(model, table).params.round(2).to_dict()
    {'C[0,0]': 0.19, 'C[1,0]': 0.09, 'C[1,1]': 0.17, 'a': 0.08, 'g': 0.88}
    """

    kind: str = "full"
    mean: str = field(default="zero", kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, ("full", "diagonal", "scalar"))
        checks.choice("mean", self.mean, ("zero", "constant"))

    def __repr__(self) -> str:
        return fields_repr(self)


class Equation(NamedTuple):
    """The terms of a BEKK equation of n series. The arrays may be NumPy's or JAX's.

    Attributes
    ----------
    mean, constant
        The means, of shape (n,), and C C′, of shape (n, n).
    matrices
        A and G in a full model, and otherwise None.
    factors
        In any other, what multiplies each entry of e e′ and each of H, in shape (n, n) or ().
    """

    mean: Array
    constant: Array
    matrices: tuple[Array, Array] | None
    factors: tuple[Array, Array] | None

    def advance(self, covariance: Array, shock: Array) -> Array:
        """Return the H that follows one of shape (..., n, n), after shocks of shape (..., n)."""
        if self.matrices is None:
            return self.expected(covariance, shock[..., None] * shock[..., None, :])
        moved = (shock[..., None] * self.matrices[0]).sum(axis=-2)
        news = moved[..., None] * moved[..., None, :]
        return self.constant + news + _between(self.matrices[1], covariance)

    def expected(self, covariance: Array, products: Array) -> Array:
        """Return the H that follows, given e e′ or its expectation as ``products``."""
        if self.factors is not None:
            return self.constant + self.factors[0] * products + self.factors[1] * covariance
        assert self.matrices is not None
        of_shocks, of_last = self.matrices
        return self.constant + _between(of_shocks, products) + _between(of_last, covariance)

    def slope(self) -> Array:
        """Return the derivative of the expected H in the last, of shape (n², n²)."""
        if self.matrices is not None:
            one, other = (x.T[:, None, :, None] * x.T[:, None] for x in self.matrices)
            return (one + other).reshape(self.constant.size, -1)
        assert self.factors is not None
        entries = (0 * self.constant + self.factors[0] + self.factors[1]).ravel()
        return entries * np.eye(len(entries))


class _Covariance(NamedTuple):
    """The state of the filter: H for the coming row."""

    covariance: Array


@dataclass(frozen=True, eq=False, repr=False)
class BEKKFilter(Model):
    """The joint likelihood of a ``BEKK``, as a model of the first series.

    The others come beside it as the regressors ``other_series``. So BEKK has the solver, the
    standard errors, the weights and the batches of any model, under its parameters' full names.
    """

    model: BEKK
    labels: tuple[str, ...]

    stable_fields: ClassVar[tuple[str, ...]] = ("covariance",)
    steps_by_matrices: ClassVar[bool] = True

    def __repr__(self) -> str:
        return repr(self.model)

    @property
    def other_series(self) -> tuple[str, ...]:
        """The names as regressors of all series but the first, which sort in their order."""
        return tuple(f"variance[{i:04}]" for i in range(len(self.labels) - 1))

    def entries(self) -> Iterator[tuple[Parameter, str, tuple[int, ...]]]:
        """Yield each parameter with the name of its block, and its place in that block."""
        series, kind = range(len(self.labels)), self.model.kind
        for i in series if self.model.mean == "constant" else ():
            yield Parameter(f"{self.labels[i]}.mu"), "mu", (i,)
        for block, i, j in product("C" if kind == "scalar" else "CAG", series, series):
            if i == j or (i > j if block == "C" else kind == "full"):
                lower = 0.0 if block == "C" and i == j else -math.inf
                yield Parameter(f"{block}[{self.labels[i]},{self.labels[j]}]", lower), block, (i, j)
        for name in ("a", "g") if kind == "scalar" else ():
            yield Parameter(name, 0.0), name, ()

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter, _, _ in self.entries())

    def absorbed_regressors(self, regressors: Regressors) -> tuple[str, ...]:
        return regressors.variance

    def block(self, name: str, params: Mapping[str, Scalar]) -> Array:
        """Arrange ``mu`` as a vector, or C, A or G as a matrix, with zeros where it has no entry.

        The result is NumPy's if the parameters are plain numbers.
        """
        shape = (len(self.labels),) * (1 if name == "mu" else 2)
        own = {place: params[x.name] for x, block, place in self.entries() if block == name}
        traced = any(isinstance(x, Array) for x in params.values())
        values = [own.get(place, 0.0) for place in np.ndindex(shape)]
        return (jnp if traced else np).array(values).reshape(shape)  # type: ignore[no-any-return]

    def equation(self, params: Mapping[str, Scalar]) -> Equation:
        """Arrange the parameters as an ``Equation``."""
        mean, root = self.block("mu", params), self.block("C", params)
        constant = (root[:, None] * root).sum(axis=2)
        if self.model.kind == "scalar":
            return Equation(mean, constant, None, (params["a"], params["g"]))  # type: ignore[arg-type]
        of_shocks, of_last = self.block("A", params), self.block("G", params)
        if self.model.kind == "full":
            return Equation(mean, constant, (of_shocks, of_last), None)
        one, other = of_shocks.sum(axis=0), of_last.sum(axis=0)
        return Equation(mean, constant, None, (one[:, None] * one, other[:, None] * other))

    def constants(self, params: Params) -> dict[str, Array]:
        mean, constant, matrices, factors = self.equation(params)
        of_shocks, of_last = cast("tuple[Array, Array]", matrices or factors)
        found = {"mean": mean, "constant": constant, "of_shocks": of_shocks, "of_last": of_last}
        return {f"equation {name}": x for name, x in found.items()}

    def summarize(self, series: Series) -> SampleStatistics:
        y, used, count = _stacked(series.rows), series.used(0)[:, None], len(self.labels)
        mean = y.sum(axis=0, where=used) / series.length * (self.model.mean == "constant")
        shocks = jnp.where(used, y - mean, 0.0)
        moments = shocks.T @ shocks / series.length
        scale, sizes = jnp.sqrt(moments.diagonal()), {}
        for parameter, block, place in self.entries():
            # A mean or a row of C has the unit of its series, and A and G have ratios of two.
            if block in ("A", "G"):
                sizes[parameter.name] = scale[place[0]] / scale[place[1]]
            elif place:
                sizes[parameter.name] = 1 / scale[place[0]]
        known = {f"{i}": mean[i] for i in range(count)}
        known |= {f"{i},{j}": moments[i, j] for i in range(count) for j in range(i + 1)}
        summary = summarize_residuals(series, shocks[:, 0], 0, known)
        return summary._replace(regressor_sizes=summary.regressor_sizes | sizes)

    def _sample_moments(self, summary: SampleStatistics) -> tuple[Array, Array]:
        """Return the sample's means and the covariance matrix around them."""
        series, known = range(len(self.labels)), summary.least_squares
        rows = [[known[f"{max(i, j)},{min(i, j)}"] for j in series] for i in series]
        return jnp.array([known[f"{i}"] for i in series]), jnp.array(rows)

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        mean, moments = self._sample_moments(summary)
        columns, pivots = _eliminated(moments, mean)[:2]
        root, identity = jnp.stack(columns, axis=1) / jnp.sqrt(pivots), np.eye(len(mean))
        scale, starts = jnp.sqrt(moments.diagonal()), []
        across = (1 - identity) * scale / scale[:, None] / (len(mean) - 1)
        for a, g, spillover in _GRID + _SPILLOVERS * (self.model.kind == "full"):
            blocks = {
                "mu": mean,
                "C": root * (1 - a - g) ** 0.5,
                "a": np.array(a),
                "g": np.array(g),
            }
            blocks |= {
                "A": a**0.5 * identity + spillover * across,
                "G": g**0.5 * identity - spillover / 2 * across,
            }
            starts.append({x.name: blocks[block][place] for x, block, place in self.entries()})
        return starts

    @property
    def has_rival_maxima(self) -> bool:
        return self.model.kind == "full"

    def persistence(self, params: Params) -> Array:
        equation = self.equation(params)
        if equation.factors is not None:
            return jnp.max(equation.factors[0] + equation.factors[1])
        # The largest eigenvalue is real, and is the only one of its size once 1 is added to all.
        # A high power is then the product of its two eigenvectors, which give the derivative too.
        slope = equation.slope()

        def squared(_: int, power: Array) -> Array:
            power = power / jnp.abs(power).max()
            return power @ power

        shifted = jax.lax.stop_gradient(slope) + jnp.eye(len(slope))
        power = jax.lax.fori_loop(0, _SQUARINGS, squared, shifted)
        return jnp.asarray((power.T * slope).sum() / jnp.trace(power))

    def constraints(self, params: Params) -> dict[str, Array]:
        if self.model.kind != "diagonal":
            return {"persistence <= 1": 1 - self.persistence(params)}
        totals = (self.block(name, params).sum(axis=0) ** 2 for name in "AG")
        slacks = 1 - next(totals) - next(totals)
        return {f"persistence of {x} <= 1": slacks[i] for i, x in enumerate(self.labels)}

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        return ("g",) if self.model.kind == "scalar" and params["a"] < NO_EFFECT else ()

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> _Covariance:
        mean, moments = self._sample_moments(summary)
        gap = mean - params["equation mean"]
        return _Covariance(moments + gap[:, None] * gap)

    def observe(self, params: Params, state: _Covariance, row: Row) -> tuple[_Covariance, Output]:
        terms = params["equation of_shocks"], params["equation of_last"]
        forms = (terms, None) if self.model.kind == "full" else (None, terms)
        equation = Equation(params["equation mean"], params["equation constant"], *forms)
        covariance, shock = state.covariance, _stacked(row) - equation.mean
        _, pivots, rests = _eliminated(covariance, shock)
        loglik = -(math.log(2 * math.pi) + log(pivots) + rests**2 / pivots).sum() / 2
        output = Output(loglik, shock[0], covariance[0, 0])
        return _Covariance(equation.advance(covariance, shock)), output


def _stacked(rows: Row) -> Array:
    """Return the observations of all series, along a new last axis."""
    return jnp.stack([rows.y, *(rows.variance_x[name] for name in sorted(rows.variance_x))], -1)


def _between(matrix: Array, middle: Array) -> Array:
    """Return M′ X M. A library's product would cost more than so little arithmetic."""
    right = (middle[..., None] * matrix).sum(axis=-2)
    return (matrix[..., None] * right[..., None, :]).sum(axis=-3)


def _eliminated(covariance: Array, shock: Array) -> tuple[list[Array], Array, Array]:
    """Condition each series on those before it, by Gaussian elimination.

    Return each one's covariances with all the series, and in vectors of shape (n,) its variance and
    what is left of its shock.
    """
    steps = []
    for k in range(len(shock)):
        column, pivot, rest = covariance[k], covariance[k, k], shock[k]
        steps.append((column, pivot, rest))
        slopes = column / pivot
        covariance, shock = covariance - slopes[:, None] * column, shock - slopes * rest
    columns, pivots, rests = zip(*steps, strict=True)
    return list(columns), jnp.stack(pivots), jnp.stack(rests)
