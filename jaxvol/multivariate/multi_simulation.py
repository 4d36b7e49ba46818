"""``simulate`` for a multivariate model: correlated errors first, and then each variance."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.series import Regressors, Row
from jaxvol.errors import InputError
from jaxvol.filter import constraint_values, sample_paths
from jaxvol.filter.process import read_process, read_rows, require_finite
from jaxvol.models.base import Model, Params, with_constants
from jaxvol.models.copula import Copula
from jaxvol.models.distributions import Distribution
from jaxvol.models.log.log_model import NORMAL_ELNZ2
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.models.multivariate import CorrelationModel, Dynamics, MultivariateModel
from jaxvol.models.variance import VarianceModel
from jaxvol.multivariate import dcc_paths, dcc_recursion, dependence
from jaxvol.multivariate.joint_paths import log_paths
from jaxvol.multivariate.margins import errors_naming
from jaxvol.multivariate.parameter_layout import Layout, require_definite
from jaxvol.multivariate.second_step import PROBLEM
from jaxvol.results.report import Report, Reported
from jaxvol.runtime import devices, threads
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.stats.feedback import spectral_radius

_BURN = 500
# From the noise of all series, of shape (steps, series, paths), to their returns and variances.
MarginSimulator = Callable[[Floats], tuple[Floats, Floats]]
# A path's digits must not depend on the size of the work, so the compiler's effort does not.
_call = partial(call, effort=Effort.SOME)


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
    _errors: "CorrelatedErrors" = field(kw_only=True)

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
        reach = max((max(lags, default=0) for lags in layout.margins.orders.values()), default=0)
        burn = _BURN + 10 * reach if burn is None else checks.integer("burn", burn, 0)
        distributions, variances = (
            [layout.margins.distribution] * len(series),
            log_model_simulator(layout, values, rows),
        )
    else:
        distributions, burn, variances = univariate_simulator(layout, values, nobs, burn, data)
    checks.fits_in_memory("One path", 64 * (nobs + burn) * len(series), "Lower nobs or burn.")
    shapes = [
        (
            distribution,
            {p.name: np.float64(values[layout.name(i, p.name)]) for p in distribution.parameters},
        )
        for i, distribution in enumerate(distributions)
    ]
    joint = dependence.copula_of(shapes, target, layout.labels)
    errors = CorrelatedErrors(
        Dynamics.of(model), theta, target, shapes, joint, burn + nobs, checks.seed(seed)
    )

    returns, variance = np.empty((2, nobs, len(series), count))

    def work(first: int) -> None:
        paths = slice(first, first + errors.width)
        y, h = (x[-nobs:, :, : count - first] for x in variances(errors.block(first)[0]))
        require_finite(y.reshape(nobs, -1), h.reshape(nobs, -1))
        returns[..., paths], variance[..., paths] = y, h

    list(threads.run_chunks(work, range(0, count, errors.width), devices.local_workers()))
    if reps is None:
        returns, variance = returns[..., 0], variance[..., 0]
    return MultiSimulation(model, series, returns, variance, _errors=errors)


@dataclass(frozen=True)
class CorrelatedErrors:
    """Everything that decides the standardised errors of the numbered paths."""

    dynamics: Dynamics
    theta: Floats
    target: Floats
    distributions: dependence.ErrorDistributions
    copula: Copula | None
    steps: int
    seed: int

    @property
    def width(self) -> int:
        """The paths in a block. It does not depend on their number."""
        return min(sample_paths.width(self.steps * self.target.size), 32)

    def block(self, first: int) -> tuple[Floats, Floats]:
        """z and the recursion's shocks, of shape (steps, series, paths), from path ``first``."""
        numbers, noise = np.arange(first, first + self.width), []
        for i, (distribution, shape) in enumerate(self.distributions):
            noise.append(
                _call(
                    _draw,
                    distribution,
                    self.steps,
                    shape,
                    np.int64(self.seed),
                    numbers,
                    i,
                    static=2,
                )
            )
        arguments = self.theta, self.target, np.stack(noise, axis=1), self.copula
        z, x = _call(_correlate, self.dynamics, *arguments, static=1)
        if not np.isfinite(z).all():
            raise InputError("params drive the correlation matrix to a singular one. Lower a + b.")
        return z, x

    def correlations(self, first: int) -> Floats:
        """The correlation matrices of the same block, with the paths last."""
        shocks = np.moveaxis(self.block(first)[1], -1, 0)
        arguments = self.dynamics, self.theta, self.target
        return np.stack(
            [_call(dcc_recursion.correlations, *arguments, x, static=1) for x in shocks], -1
        )


def _draw(
    distribution: Distribution,
    steps: int,
    shape: Params,
    seed: Array,
    numbers: Array,
    series: Array,
) -> Array:
    params = {**shape, **distribution.constants(shape)}
    return sample_paths.draw(
        lambda key: distribution.sample(params, jax.random.fold_in(key, series), steps),
        seed,
        numbers,
    )


def _correlate(
    dynamics: Dynamics, theta: Array, target: Array, noise: Array, copula: Copula | None
) -> tuple[Array, Array]:
    """Return z and the recursion's shocks, from Q = S, both in the shape of ``noise``."""
    paths = dcc_paths.simulate(dynamics, theta, target, target, noise, dependence.mixer_for(copula))
    # The matrices are n times as large, and the compiler never stores what is not returned.
    return paths.z, paths.shocks


def univariate_simulator(
    layout: Layout,
    values: Mapping[str, float],
    nobs: int,
    burn: int | None,
    data: Mapping[str, Any],
) -> tuple[list[Distribution], int, MarginSimulator]:
    """The error distributions, the burn-in and the recursions of univariate margins."""
    assert isinstance(layout.margins, list)
    processes, distributions = [], []
    for i, model in enumerate(layout.margins):
        if not isinstance(model, VarianceModel):
            raise InputError(
                f"{model!r} is not driven by one standardised error a step, so it cannot be "
                "simulated as a margin."
            )
        with errors_naming(repr(layout.labels[i])):
            processes.append(read_process(model, layout.of_series(i, values), nobs, 0, burn, data))
        distributions.append(cast(VarianceModel, processes[-1].model).distribution)

    def variances(z: Floats) -> tuple[Floats, Floats]:
        cpu, found = devices.on_cpu(), []
        for i, process in enumerate(processes):
            params = {name: np.float64(value) for name, value in process.params.items()}
            means = jax.tree.map(np.mean, process.rows)
            rows = sample_paths.with_burn_in(process.rows, means, process.burn)
            noise = z[-process.burn - nobs :, i]
            found.append(
                [
                    x[-nobs:]
                    for x in _call(_drive, process.model, cpu, params, rows, noise, static=2)
                ]
            )
        y, variance = np.moveaxis(np.array(found), 0, 2)
        return y, variance

    longest = max(process.burn for process in processes)
    return distributions, max(longest, _BURN) if burn is None else longest, variances


def _drive(model: Model, cpu: bool, params: Params, rows: Row, z: Array) -> tuple[Array, Array]:
    """Return one margin's observations and variances for errors ``z`` of shape (steps, paths)."""
    params = with_constants(model, params)
    state = sample_paths.initial_state(model, params, rows, jax.tree.map(jnp.mean, rows))
    return sample_paths.drive(model, cpu, params, state, rows, z)


def log_model_simulator(layout: Layout, values: Mapping[str, float], rows: Row) -> MarginSimulator:
    """The recursion of a log model, from the long-run level that normal errors would give."""
    from scipy.signal import lfilter

    model, labels = layout.margins, layout.labels
    assert isinstance(model, MultiLogModel)
    if rows.dt is not None:
        raise InputError(f"dt has no effect on {model!r}, which counts time in observations.")
    own = [layout.of_series(i, values) for i in range(len(labels))]
    terms, mean = model.terms(len(labels), layout.regressors.variance), model.mean_equation
    coefficients = np.array([[x[t.name(i, labels)] for t in terms] for i, x in enumerate(own)])
    alpha, beta = layout.feedback(values)
    pull = coefficients[:, 0] + alpha.sum(axis=(0, 2)) * NORMAL_ELNZ2
    for name, column in rows.variance_x.items():
        pull += np.array([x[name] for x in own]) * column.mean()
    # Equations that are not stable have no long-run level, and start as persistent ones would.
    radius = spectral_radius(alpha + beta)
    total = (alpha + beta).sum(axis=0) * (1.0 if radius < 1 - 1e-9 else 0.99 / radius)
    level = np.linalg.lstsq(np.eye(len(labels)) - total, pull)[0]

    def variances(z: Floats) -> tuple[Floats, Floats]:
        longer = sample_paths.with_burn_in(rows, jax.tree.map(np.mean, rows), len(z) - len(rows.y))
        x = np.reshape([longer.variance_x[name] for name in rows.variance_x], (-1, len(z))).T
        plain = replace(model, mean="zero", dist="normal")
        first = model.begin(level + NORMAL_ELNZ2, level)
        shocks, variance = _call(log_paths, plain, coefficients, first, x, z, static=1)
        y = np.empty(shocks.shape)
        for i, params in enumerate(own):
            ar = [1.0, *(-params.get(f"ar[{lag + 1}]", 0.0) for lag in range(mean.ar_order))]
            drift = params.get("mu", 0.0) + sum(params[k] * v for k, v in longer.mean_x.items())
            centre = np.mean(drift) / sum(ar) if sum(ar) > 1e-9 else 0.0
            moves = shocks[:, i] + np.reshape(drift - centre * sum(ar), (-1, 1))
            y[:, i] = centre + lfilter([1.0], ar, moves, axis=0)
        return y, variance

    return variances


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
