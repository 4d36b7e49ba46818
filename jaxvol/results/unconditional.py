"""The unconditional moments of a model's shocks, from the formulas in ``models.theory``."""

import math
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.array_types import ParamsLike
from jaxvol.data import checks, named_values
from jaxvol.data.series import Regressors
from jaxvol.errors import InputError
from jaxvol.filter import validation
from jaxvol.models.base import Model, Params, with_constants
from jaxvol.models.variance import VarianceModel
from jaxvol.results.report import Report, Reported, figure
from jaxvol.runtime.devices import precision

_MOST_LAGS = 10_000
_HIGHEST_ORDER = 100


class UnconditionalMoments(Reported):
    """The stationary moments of a model's shocks e, as ``unconditional_moments`` returns them.

    Attributes
    ----------
    absolute : Series
        E|e|^s by order s. It is infinite where it does not exist.
    variance : float
        E e².
    kurtosis : float
        E e⁴ over the squared variance, or NaN if the variance is infinite.
    autocorrelations : Series
        The autocorrelations of e², by lag. They are NaN unless the fourth moment exists.
    conditions : DataFrame
        For each order, the quantities that must lie strictly between ``lower`` and ``upper`` for
        its moment to exist, with their ``value`` and whether each ``holds``.

    Examples
    --------
    This process has a variance, but no fourth moment:

    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.3, "beta[1]": 0.65}
    >>> moments = jv.unconditional_moments(jv.GARCH(), params)
    >>> moments.absolute.round(3).to_dict()
    {2: 1.0, 4: inf}
    >>> moments.conditions.loc[4, "holds"].all().item()
    False
    """

    def __init__(
        self,
        model: Model,
        params: Mapping[str, ArrayLike],
        regressor_means: Params,
        orders: float | Iterable[float],
        lags: int,
    ) -> None:
        lags, orders = checks.integer("lags", lags, 0, _MOST_LAGS), _read_orders(orders)
        self._title = f"Unconditional moments of {model!r}"
        with precision():
            known = with_constants(model, {name: jnp.asarray(x) for name, x in params.items()})
            formulas = None
            if isinstance(model, VarianceModel):
                formulas = model.moment_formulas(known, regressor_means)
            if not formulas:
                raise InputError(
                    f"{model!r} has no formula for its moments. There is one for GARCH and GJR of "
                    "order one, and for log models without asymmetry or moving_averages. Use "
                    "simulate for any other."
                )
            rows = [(s, *each, each.holds) for s in orders for each in formulas.conditions(s)]
            absolute = {order: formulas.absolute(order) for order in {2, 4, *orders}}
            second, fourth = absolute[2], absolute[4]
            # These are E e²[t] e²[t-j], from j = 1.
            products = [math.nan] * lags
            if fourth < math.inf:
                products = [formulas.product(lag) for lag in range(1, lags + 1)]
        self.absolute = pd.Series(absolute, pd.Index(orders, name="order"), name="absolute")
        self.variance, self.kurtosis = second, fourth / second / second
        correlations = (np.array(products) / second / second - 1) / (self.kurtosis - 1)
        index = pd.RangeIndex(1, lags + 1, name="lag")
        self.autocorrelations = pd.Series(correlations, index, name="autocorrelations")
        columns = ["order", "quantity", "value", "lower", "upper", "holds"]
        self.conditions = pd.DataFrame(rows, columns=columns).set_index(["order", "quantity"])

    def summary(self) -> Report:
        """Tabulate the moments and autocorrelations, and say why any moment does not exist.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        rows = {f"E|e|^{order:g}": value for order, value in self.absolute.items()}
        rows |= {f"corr(e²[t], e²[t-{j}])": x for j, x in self.autocorrelations.dropna().items()}
        facts = [("Variance", figure(self.variance)), ("Kurtosis", figure(self.kurtosis))]
        notes = [
            f"E|e|^{order:g} does not exist: {quantity} is {figure(value)}, and must be "
            + (f"below {upper:g}." if value > upper - 1e-9 else f"above {lower:g}.")
            for order, quantity, value, lower, upper, holds in self.conditions.reset_index().values
            if not holds
        ]
        if self.autocorrelations.isna().any():
            notes.append("With no fourth moment, the squares have no autocorrelations.")
        return Report(self._title, facts, pd.DataFrame({"value": rows}), notes)


def unconditional_moments(
    model: Model, params: ParamsLike, *, orders: float | Iterable[float] = (2, 4), lags: int = 25
) -> UnconditionalMoments:
    """Compute the moments of a model's shocks, and the autocorrelations of their squares.

    The errors have the model's ``dist``. ``Fit.unconditional_moments`` does the same for a fit,
    with any regressors at their means.

    Parameters
    ----------
    model : Model
        GARCH, ARCH or GJR of order one, or a log model of any order that has no ``asymmetry`` or
        ``moving_averages``.
    params : dict or array_like
        Every parameter by name, or a vector in order.
    orders : float or sequence of float, default (2, 4)
        The s of E|e|^s, up to 100: even for GARCH, and any positive number for a log model.
    lags : int, default 25
        How many autocorrelations to compute, up to 10,000.

    Returns
    -------
    UnconditionalMoments
        The moments and autocorrelations, with the conditions for them to exist.

    Raises
    ------
    InputError
        If the model has no formula for its moments, or a parameter is outside its range.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> moments = jv.unconditional_moments(jv.GARCH(), params, lags=3)
    >>> round(moments.variance, 3), round(moments.kurtosis, 3)
    (1.0, 3.353)
    >>> moments.autocorrelations.round(3).to_dict()
    {1: 0.14, 2: 0.126, 3: 0.113}
    """
    validation.require_model(model)
    with precision():
        problem = validation.read_problem(model, Regressors(), model.uses_dt)
    given = named_values.all_by_name("params", params, problem.names)
    values = {
        p.name: named_values.within(f"params[{p.name!r}]", given[p.name], p.lower, p.upper)
        for p in problem.parameters
    }
    return UnconditionalMoments(problem.model, problem.named(values.values()), {}, orders, lags)


def _read_orders(given: object) -> list[float]:
    """Check one order or several, and return them without repeats, the whole ones as ints."""
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    orders = [checks.number("orders", x, positive=True) for x in items]
    if max(orders, default=0) > _HIGHEST_ORDER:
        raise InputError(f"orders is limited to {_HIGHEST_ORDER}; got {max(orders):g}.")
    return [int(order) if order.is_integer() else order for order in dict.fromkeys(orders)]
