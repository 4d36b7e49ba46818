"""``Bootstrap``, which turns a bootstrap's draws into standard errors and intervals."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.errors import InputError, suggest
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Params, Scalar
from jaxvol.models.parameter import looked_up
from jaxvol.plots import figures
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved, record_of_result, restore_result
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import to_numpy
from jaxvol.runtime.snapshot import snapshot
from jaxvol.studies.function_results import labelled_scalars
from jaxvol.studies.replications import Replications

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERVALS = ("percentile", "basic", "studentized")


class Bootstrap(Saved):
    """The draws of ``bootstrap``, or of a function of the parameters after ``apply``.

    Standard errors and intervals use the draws that converged, and divide their deviations from
    the estimate by ``weight_spread``.

    Attributes
    ----------
    fit : Fit
        The fit that was bootstrapped.
    params : pandas.Series
        Its estimates, or after ``apply`` the function of them.
    estimates : pandas.DataFrame
        The raw draws, one a row. A failed one has its best point, or NaN if it has none.
    std_err : pandas.Series
        The standard deviation of the scaled draws.
    converged, status : pandas.Series
        Whether each draw is certified, and how it ended in words.
    scheme : str
        The scheme's name, or ``"own weights"``.
    weight_spread : float
        The standard deviation of the weights. It is 1 for the residual scheme.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> draws = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0)
    >>> draws.estimates.shape
    (49, 4)
    >>> draws.conf_int(0.1).round(2)
              lower  upper
    mu        -0.06   0.05
    omega      0.02   0.06
    alpha[1]   0.08   0.12
    beta[1]    0.87   0.91
    """

    def __init__(
        self,
        fit: Fit,
        scheme: str,
        weight_spread: float,
        replications: Replications,
        covariances: Callable[[], Floats],
        table: pd.DataFrame | None = None,
    ) -> None:
        """Present the draws of k quantities, which by default are the fit's parameters.

        ``table`` has shape (1 + draws, k), and ``covariances()`` has shape (1 + draws, k, k). In
        both, the estimate comes first and the draws follow.
        """
        self.fit, self.scheme, self.weight_spread = fit, scheme, weight_spread
        self._replications, self._covariances = replications, covariances
        self.converged, self.status = replications.outcomes("draw")
        if table is None:
            points = np.vstack([fit.params, replications.values])
            table = pd.DataFrame(points, columns=fit.params.index)
        self._points = table.to_numpy()
        self.params = table.iloc[0].rename("params")
        self.estimates = table.iloc[1:].set_axis(self.converged.index)

    @property
    def std_err(self) -> "pd.Series[float]":
        """The standard deviation of the scaled draws."""
        return self._deviations().std(skipna=False).rename("std_err")

    def conf_int(self, alpha: float = 0.05, *, kind: str = "percentile") -> pd.DataFrame:
        """Return bootstrap confidence intervals of coverage ``1 - alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses.
        kind : {"percentile", "basic", "studentized"}, default "percentile"
            ``"percentile"`` adds the deviations' quantiles to the estimate, and ``"basic"``
            subtracts them. ``"studentized"`` subtracts them after dividing each deviation by its
            draw's standard error and multiplying by the estimate's. The first such call runs the
            draws again to find those.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``, with one row a parameter. They are NaN for a
            quantity that is not finite in some converged draw.
        """
        tail = checks.tail(alpha) / 2
        kind = checks.choice("kind", "studentized" if kind == "studentised" else kind, INTERVALS)
        deviations = self._deviations()
        if kind == "studentized":
            errors = self._asymptotic_errors()
            of_estimate, of_draws = errors[0], errors[1:]
            ratios = (of_estimate / of_draws)[self.converged]
            # A draw on a bound has no standard error, and borrows the estimate's.
            deviations *= np.where(np.isfinite(ratios) | np.isnan(of_estimate), ratios, 1.0)
        if kind != "percentile":
            deviations = -deviations
        with np.errstate(invalid="ignore"):
            ends = deviations.quantile([tail, 1 - tail])
        ends.loc[:, deviations.isna().any()] = np.nan
        return (ends + self.params).set_axis(["lower", "upper"]).T

    def apply(self, function: str | Callable[[dict[str, Array]], object]) -> "Bootstrap":
        """Bootstrap a function of the parameters, by applying it to each raw draw.

        Parameters
        ----------
        function : "persistence" or callable
            A function takes the parameters as a dict by name, and is written with ``jax.numpy``.
            It returns a number, a vector or a dict of numbers.

        Returns
        -------
        Bootstrap
            The same draws, with the function's results in place of the parameters.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> draws = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0)
        >>> total = draws.apply(lambda p: {"sum": p["alpha[1]"] + p["beta[1]"]})
        >>> total.conf_int(0.1).round(2)
             lower  upper
        sum   0.98    1.0
        """
        names = list(self.params.index)
        if callable(function):
            of_named = snapshot(function)
        else:
            checks.choice("function", function, ["persistence"])
            of_named = partial(_persistence, state_of(self.fit).problem)
        label = getattr(of_named, "__name__", "<lambda>").replace("<lambda>", "function")

        def of_vector(theta: Array) -> dict[str, Array]:
            given = looked_up(dict(zip(names, theta, strict=True)))
            try:
                result = labelled_scalars(label, of_named(given))
            except KeyError as error:
                raise InputError(
                    f"function reads the unknown name {error}. {suggest(error.args[0], given)}"
                ) from None
            except jax.errors.JAXTypeError as error:
                raise InputError("function must use arithmetic and jax.numpy only.") from error
            # Unlike a dict, this keeps its order on the way through JAX.
            return OrderedDict((name, jnp.asarray(x, float)) for name, x in result.items())

        def delta_method() -> Floats:
            with precision():
                slopes = jax.vmap(jax.jacfwd(of_vector))(self._points)
            jacobian = np.stack(list(to_numpy(slopes).values()), axis=1)
            return np.asarray(jacobian @ np.nan_to_num(self._covariances()) @ jacobian.mT)

        with precision():
            table = pd.DataFrame(to_numpy(jax.vmap(of_vector)(jnp.asarray(self._points))))
        return Bootstrap(
            self.fit, self.scheme, self.weight_spread, self._replications, delta_method, table
        )

    def summary(self) -> Report:
        """Tabulate the estimates, their bootstrap standard errors and 95% percentile intervals.

        Returns
        -------
        Report
            The table, with the scheme and the number of draws that failed.
        """
        state = state_of(self.fit)
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table = pd.DataFrame({"estimate": self.params, "std. error": self.std_err}).join(interval)
        facts = [
            ("Scheme", self.scheme),
            ("Spread of the weights", f"{self.weight_spread:.4f}"),
            ("Draws", f"{len(self.converged):,}"),
            ("Failed", f"{(~self.converged).sum():,}"),
        ]
        notes = [
            "Percentile intervals, over the draws that converged.",
            *self._replications.remarks(),
            *state.estimator.model_caveats,
        ]
        if bounds := state.binding_inequalities:
            notes.append(f"The estimate lies on a bound ({'; '.join(bounds)}): this is unreliable.")
        if table["std. error"].isna().any() and self.converged.sum() > 1:
            notes.append("A dash marks a quantity that is not finite in some draws.")
        return Report(self._title, facts, table, notes)

    def plot(self) -> "Figure":
        """Draw a histogram of each parameter's scaled draws, with its estimate marked.

        Returns
        -------
        matplotlib.figure.Figure
            One panel a parameter.
        """
        title = f"{self._title}: {self.converged.sum():,} of {len(self.converged):,} draws"
        return figures.histograms(self._deviations() + self.params, self.params, "Estimate", title)

    @property
    def _title(self) -> str:
        return f"Bootstrap of {state_of(self.fit).model!r} by the {self.fit.method} method"

    def _deviations(self) -> pd.DataFrame:
        """Return each converged draw's scaled deviation from the estimate, or NaN if not finite."""
        deviations = (self.estimates[self.converged] - self.params) / self.weight_spread
        return deviations.where(np.isfinite(deviations))

    def _asymptotic_errors(self) -> Floats:
        """Return the standard errors of the estimate and then each draw, as (1 + draws, k)."""
        variances = np.diagonal(self._covariances(), axis1=1, axis2=2)
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def _record(self) -> Record:
        return {
            "fit": record_of_result(self.fit),
            "scheme": self.scheme,
            "weight_spread": self.weight_spread,
            "records": self._replications.to_record(),
            "names": self.params.index,
            "points": self._points,
            "covariances": self._covariances(),
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(
            restore_result(Fit, record["fit"], model),
            record["scheme"],
            record["weight_spread"],
            Replications.from_record(record["records"]),
            covariances=partial(np.asarray, record["covariances"]),
            table=pd.DataFrame(record["points"], columns=record["names"]),
        )


def _persistence(problem: Problem, params: Params) -> dict[str, Scalar]:
    theta = jnp.stack([params[name] for name in problem.names])
    return {"persistence": evaluation.persistence(problem, theta)}
