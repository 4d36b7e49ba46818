"""The moments of the standardised error z: under a given distribution, or from ARMA residuals."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import as_table
from jaxvol.errors import InputError
from jaxvol.models.distributions import Distribution
from jaxvol.models.theory import error_formulas
from jaxvol.models.theory.error_formulas import ErrorSummary
from jaxvol.results.report import Report, Reported, figure
from jaxvol.runtime.padding import pad_rows, rounded_length
from jaxvol.runtime.programs import call


class ErrorMoments(Reported):
    """The moments of a distribution of the standardised error z, as ``error_moments`` returns them.

    Attributes
    ----------
    absolute : Series
        E|z|^c by power c. It is infinite where it does not exist.
    kurtosis : float
        E z⁴.
    elnz2, var_lnz2 : float
        The mean and the variance of ln z². The latter is the error variance of a log model's ARMA
        form.
    zeta2 : float
        ζ² = var(z² − ln z²). The estimate of E ln z² from n observations has the variance ζ²/n.
    tail_index : float
        The power at which the moments cease to exist, or infinity.

    Examples
    --------
    >>> import jaxvol as jv
    >>> normal = jv.error_moments("normal")
    >>> round(normal.elnz2, 5), round(normal.zeta2, 4)
    (-1.27036, 2.9348)
    """

    def __init__(
        self, dist: Distribution, shape: Mapping[str, float], powers: float | Iterable[float]
    ) -> None:
        listed = (
            powers if isinstance(powers, Iterable) and not isinstance(powers, str) else [powers]
        )
        index = pd.Index(list(dict.fromkeys(checks.number("powers", c) for c in listed)), float)
        values = absolute_moments(dist, shape, index.to_numpy())
        self.absolute = pd.Series(values, index.rename("power"), name="absolute")
        found = summarize_errors(dist, shape)
        self.elnz2, self.var_lnz2 = float(found.elnz2), float(found.var_lnz2)
        self.kurtosis, self.zeta2 = float(found.kurtosis), float(found.zeta2)
        self.tail_index = float(found.tail_index)
        self._title = f"Moments of z under {type(dist).__name__}"
        self._facts = [(name, figure(value)) for name, value in shape.items()]

    def summary(self) -> Report:
        """Tabulate the moments.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        rows = {f"E|z|^{power:g}": value for power, value in self.absolute.items()}
        rows |= {"E ln z²": self.elnz2, "var(ln z²)": self.var_lnz2, "ζ²": self.zeta2}
        facts = [*self._facts, ("Kurtosis", figure(self.kurtosis))]
        return Report(self._title, facts, pd.DataFrame({"value": rows}))


def absolute_moments(dist: Distribution, shape: Mapping[str, float], powers: Floats) -> Floats:
    """Compute E|z|^c for each c of a vector, at these values of the distribution's parameters."""
    padded = pad_rows(powers, rounded_length(len(powers), 256))
    found = call(error_formulas.absolute_moments, dist, _as_arrays(shape), padded, static=1)
    return np.asarray(found[: len(powers)])


def summarize_errors(dist: Distribution, shape: Mapping[str, float]) -> ErrorSummary:
    """Compute the kurtosis of z and the moments of ln z², in NumPy values."""
    found: ErrorSummary = call(error_formulas.summary, dist, _as_arrays(shape), static=1)
    return found


def _as_arrays(shape: Mapping[str, float]) -> dict[str, np.float64]:
    return {name: np.float64(value) for name, value in shape.items()}


def estimate_elnz2(
    resid: DataLike, *, missing: Literal["raise", "drop"] = "raise"
) -> "pd.Series[float] | pd.DataFrame":
    """Estimate E ln z² from the residuals of an ARMA model for ln e², fitted by any program.

    This is Theorem 1 of Sucarrat, Grønneberg and Escribano. With the residuals u and their mean ū,

        E ln z² = −ln mean exp(u − ū),    with the variance ζ²/n,    ζ² = var(z² − ln z²)

    It holds after any ARMA estimator that converges at the rate √n. The standard error needs a
    finite fourth moment of z. ``LogGARCH.from_arma`` then gives the log-GARCH parameters.

    Parameters
    ----------
    resid : array_like
        The residuals u. A table, such as the residuals of a VARMA model, is taken column by column.
    missing : {"raise", "drop"}, default "raise"
        ``"drop"`` skips a gap, such as a return of zero leaves. Leading and trailing gaps are
        always trimmed.

    Returns
    -------
    Series or DataFrame
        ``elnz2``, its ``std_err``, the estimate ``zeta2`` of ζ², and ``nobs``. For a table these
        are the columns, with one row a series.

    Raises
    ------
    InputError
        If a series has a value that is not finite, has fewer than two values, or does not vary.

    References
    ----------
    Sucarrat, G., Grønneberg, S. and Escribano, A. (2013). Estimation and inference in univariate
    and multivariate log-GARCH-X models when the conditional density is unknown.

    Examples
    --------
    A log-ARCH(1) by NumPy's least squares:

    >>> import jaxvol as jv
    >>> import numpy as np
    >>> model = jv.LogGARCH(1, 0)
    >>> logs = np.log(jv.simulate(model, [0, 0.3], 5000, seed=0).returns ** 2)
    >>> slope, intercept = np.polyfit(logs[:-1], logs[1:], 1)
    >>> found = jv.estimate_elnz2(logs[1:] - intercept - slope * logs[:-1])
    >>> found[["elnz2", "std_err"]].round(2).tolist()
    [-1.25, 0.02]
    >>> params = model.from_arma([slope], intercept=intercept, elnz2=found["elnz2"])
    >>> {name: round(value, 2) for name, value in params.items()}
    {'omega': -0.01, 'alpha[1]': 0.3}
    """
    table = as_table("resid", resid).require_readable()
    panel, rows = read_panel(table, missing=missing), []
    for j in range(len(table.columns)):
        u = np.asarray(panel.y.values[panel.positions(j), j], float)
        if len(u) < 2 or np.ptp(u) == 0:
            raise InputError(f"{table.subject(j)} needs at least two values that differ.")
        # Measured from the largest, no residual overflows in the exponential.
        logs = u - u.max()
        logs -= math.log(np.exp(logs).mean())
        zeta2 = np.var(np.exp(logs) - logs, ddof=1)
        rows.append((logs.mean(), math.sqrt(zeta2 / len(u)), zeta2, len(u)))
    found = pd.DataFrame(rows, table.columns, ["elnz2", "std_err", "zeta2", "nobs"])
    return (
        found.iloc[0].rename(table.columns[0] if table.named else None) if table.vector else found
    )
