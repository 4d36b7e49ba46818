"""The unconditional moments of a model's shocks, from the formulas in ``models.theory``."""

import math
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.models.base import Model, Params, with_constants
from jaxvol.models.theory.moment_formulas import MomentFormulas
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
        E|e|^s by order s. It is infinite where it does not exist. In a multivariate model it is
        NaN where only a sufficient condition fails.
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
        self._tabulate(repr(model), formulas, orders, lags)

    def _tabulate(
        self, subject: str, formulas: MomentFormulas, orders: float | Iterable[float], lags: int
    ) -> None:
        """Evaluate the formulas, and set every attribute. ``subject`` ends the title."""
        lags, orders = checks.integer("lags", lags, 0, _MOST_LAGS), _read_orders(orders)
        self._title = f"Unconditional moments of {subject}"
        with precision():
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
        verdicts = {s: "may not" if math.isnan(x) else "does not" for s, x in self.absolute.items()}
        notes = [
            f"E|e|^{order:g} {verdicts[order]} exist: {quantity} is {figure(value)}, and must be "
            + (f"below {upper:g}." if value > upper - 1e-9 else f"above {lower:g}.")
            for order, quantity, value, lower, upper, holds in self.conditions.reset_index().values
            if not holds
        ]
        if self.autocorrelations.isna().any():
            notes.append("With no fourth moment, the squares have no autocorrelations.")
        return Report(self._title, facts, pd.DataFrame({"value": rows}), notes)


def _read_orders(given: object) -> list[float]:
    """Check one order or several, and return them without repeats, the whole ones as ints."""
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    orders = [checks.number("orders", x, positive=True) for x in items]
    if max(orders, default=0) > _HIGHEST_ORDER:
        raise InputError(f"orders is limited to {_HIGHEST_ORDER}; got {max(orders):g}.")
    return [int(order) if order.is_integer() else order for order in dict.fromkeys(orders)]
