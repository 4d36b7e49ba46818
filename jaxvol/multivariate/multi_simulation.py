"""``simulate`` for a multivariate model: correlated errors first, and then each variance."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.series import Regressors
from jaxvol.errors import InputError
from jaxvol.filter import constraint_values
from jaxvol.filter.process import read_rows, require_finite
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.models.multivariate import CorrelationModel, Dynamics, MultivariateModel
from jaxvol.multivariate import dependence
from jaxvol.multivariate.parameter_layout import Layout, require_definite
from jaxvol.multivariate.second_step import PROBLEM
from jaxvol.multivariate.simulated_errors import CorrelatedErrors
from jaxvol.multivariate.simulated_margins import log_model_simulator, univariate_simulator
from jaxvol.results.report import Report, Reported
from jaxvol.runtime import devices, threads
from jaxvol.runtime.devices import precision


@dataclass(frozen=True, repr=False, eq=False)
class MultiSimulation(Reported):
    """Simulated paths, each array of shape ``(nobs, series)`` or ``(nobs, series, reps)``.

    Attributes:
        model: The model that made them.
        series: The series' names, in order.
        returns: The observations.
        variance: The conditional variance of each.
    """

    model: MultivariateModel
    series: list[Hashable]
    returns: Floats
    variance: Floats
    _errors: CorrelatedErrors = field(kw_only=True)

    @cached_property
    def correlation(self) -> Floats:
        """The conditional correlations, ``(nobs, series, series)`` and then any ``reps``."""
        nobs, count, *reps = self.returns.shape
        checks.fits_in_memory("correlation", 8 * count * self.returns.size, "Lower nobs or reps.")
        found = np.empty((nobs, count, count, *(reps or [1])))
        for first in range(0, found.shape[-1], self._errors.width):
            part = found[..., first : first + self._errors.width]
            part[:] = self._errors.correlations(first)[-nobs:, ..., : part.shape[-1]]
        return found if reps else found[..., 0]

    def to_frame(self, rep: int = 0) -> pd.DataFrame:
        """One path's returns under the series' names, ready for ``fit``."""
        paths = np.atleast_3d(self.returns)
        rep = checks.integer("rep", rep, 0, paths.shape[2] - 1)
        return pd.DataFrame(paths[..., rep], columns=self.series, copy=True)

    def summary(self) -> Report:
        """The size of the simulation, and the range of each series' returns."""
        paths = np.atleast_3d(self.returns)
        statistics = {"mean": np.mean, "std. dev.": np.std, "min": np.min, "max": np.max}
        table = pd.DataFrame({k: f(paths, axis=(0, 2)) for k, f in statistics.items()}, self.series)  # type: ignore[operator]
        facts = [("Observations", f"{len(paths):,}"), ("Paths", f"{paths.shape[2]:,}")]
        return Report(f"Simulation of {self.model!r}", facts, table)


def simulate_together(
    model: MultivariateModel,
    params: Any,
    nobs: int,
    seed: int,
    reps: int | None,
    burn: int | None,
    data: Mapping[str, Any],
) -> MultiSimulation:
    """``simulate``, where ``data`` holds the regressors and time gaps."""
    rows = read_rows(nobs, **data)
    series = _series_named_by(model, params, rows.regressors)
    layout, count = Layout(model, series, rows.regressors), reps or 1
    checks.fits_in_memory("This simulation", 16 * nobs * len(series) * count, "Lower nobs or reps.")
    given = layout.read("params", params)
    if absent := [name for name in layout.entries if name not in given]:
        more = f" and {len(absent) - 5:,} more" if absent[5:] else ""
        raise InputError(f"params lacks {repr(absent[:5])[1:-1]}{more}. Give every parameter.")
    values = layout.checked("params", given)
    target = layout.matrix("rho", values)
    require_definite("The correlations in params", target)
    theta = np.array([values.get(name, 0.0) for name in PROBLEM.names])
    with precision():
        constraint_values.require_constraints("params", PROBLEM, theta)

    if isinstance(layout.margins, MultiLogModel):
        margins = log_model_simulator(layout, values, rows, burn)
    else:
        margins = univariate_simulator(layout, values, nobs, burn, data)
    steps = margins.burn + nobs
    checks.fits_in_memory("One path", 64 * steps * len(series), "Lower nobs or burn.")
    shapes = [
        (
            distribution,
            {p.name: np.float64(values[layout.name(i, p.name)]) for p in distribution.parameters},
        )
        for i, distribution in enumerate(margins.distributions)
    ]
    joint = dependence.copula_of(shapes, target, layout.labels)
    errors = CorrelatedErrors(
        Dynamics.of(model), theta, target, shapes, joint, steps, checks.seed(seed)
    )

    returns, variance = np.empty((2, nobs, len(series), count))

    def work(first: int) -> None:
        paths = slice(first, first + errors.width)
        y, h = (x[-nobs:, :, : count - first] for x in margins.drive(errors.block(first)[0]))
        require_finite(y.reshape(nobs, -1), h.reshape(nobs, -1))
        returns[..., paths], variance[..., paths] = y, h

    list(threads.run_chunks(work, range(0, count, errors.width), devices.local_workers()))
    if reps is None:
        returns, variance = returns[..., 0], variance[..., 0]
    return MultiSimulation(model, series, returns, variance, _errors=errors)


def _series_named_by(
    model: MultivariateModel, params: Any, regressors: Regressors
) -> list[Hashable]:
    """The series that the parameters describe: by their names, or by their number."""
    if isinstance(params, Mapping | pd.Series):
        named = (re.fullmatch(r"(.+)\.\w+", str(name)) for name in params.keys())  # noqa: SIM118
        found: list[Hashable] = list(dict.fromkeys(match[1] for match in named if match))
        rho = params.get("rho")
        if isinstance(rho, pd.DataFrame):
            found = list(rho.columns)
        elif hasattr(rho, "__len__") and getattr(rho, "ndim", 1) and len(found) != len(rho):  # type: ignore[arg-type]
            found = list(range(len(rho)))  # type: ignore[arg-type]
        if len(found) > 1:
            return found
    elif np.ndim(params) == 1:
        own = model.margins if isinstance(model, CorrelationModel) else None
        # Every pair has a correlation, which limits the number of series.
        counts = (
            [len(own)] if isinstance(own, tuple) else range(2, int((2 * len(params)) ** 0.5) + 2)
        )
        for count in () if isinstance(own, frozenset) else counts:
            if len(Layout(model, range(count), regressors).entries) == len(params):
                return list(range(count))
    raise InputError(
        "params must describe at least two series. Give a fit's params, names such as 'DAX.omega', "
        "or the matrix of correlations as 'rho' beside names such as 'omega'."
    )
