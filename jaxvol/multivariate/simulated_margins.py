"""The second half of a multivariate simulation: the returns and variances that errors give."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.filter import sample_paths
from jaxvol.filter.process import read_process
from jaxvol.models.base import Model, Params, with_constants
from jaxvol.models.distributions import Distribution
from jaxvol.models.log.log_model import NORMAL_ELNZ2
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.models.variance import VarianceModel
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.margins import errors_naming
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime import devices
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.stats.feedback import spectral_radius

# The default burn-in is at least this long.
_BURN = 500
# A path's digits must not depend on the size of the work, so the compiler's effort does not.
_call = partial(call, effort=Effort.SOME)


class MarginSimulator(NamedTuple):
    """The mean and variance equations of n series, ready to be driven by errors.

    Attributes
    ----------
    distributions
        Each series' error distribution.
    burn
        How many steps come before the first that is kept.
    drive
        Takes standardised errors of shape (burn + nobs, n, paths). Returns the observations and
        their variances along the same axes, of which the last ``nobs`` steps are the sample.
    """

    distributions: list[Distribution]
    burn: int
    drive: Callable[[Floats], tuple[Floats, Floats]]


def univariate_simulator(
    layout: Layout,
    values: Mapping[str, float],
    nobs: int,
    burn: int | None,
    data: Mapping[str, DataLike | None],
) -> MarginSimulator:
    """Check the margins of a simulation, and return their simulator.

    ``values`` are the parameters by full name, and ``data`` holds the regressors and time gaps. A
    ``burn`` of None gives each margin its own default, and the correlations the longest of them.
    """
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

    def drive(z: Floats) -> tuple[Floats, Floats]:
        cpu, found = devices.on_cpu(), []
        for i, process in enumerate(processes):
            means = jax.tree.map(np.mean, process.rows)
            rows = sample_paths.with_burn_in(process.rows, means, process.burn)
            noise = z[-process.burn - nobs :, i]
            y, variance = _call(_drive, process.model, cpu, process.named, rows, noise, static=2)
            found.append([y[-nobs:], variance[-nobs:]])
        y, variance = np.moveaxis(np.array(found), 0, 2)
        return y, variance

    longest = max(process.burn for process in processes)
    burn = max(longest, _BURN) if burn is None else longest
    return MarginSimulator(distributions, burn, drive)


def _drive(model: Model, cpu: bool, params: Params, rows: Row, z: Array) -> tuple[Array, Array]:
    """Return one margin's observations and variances for errors ``z`` of shape (steps, paths)."""
    params = with_constants(model, params)
    state = sample_paths.initial_state(model, params, rows, jax.tree.map(jnp.mean, rows))
    return sample_paths.paths_from_noise(model, cpu, params, state, rows, z)


def log_model_simulator(
    layout: Layout, values: Mapping[str, float], rows: Row, burn: int | None
) -> MarginSimulator:
    """Return a log model's simulator, which starts at the long-run level under normal errors.

    ``values`` are the parameters by full name, and ``rows`` holds the regressors of the sample.
    """
    from scipy.signal import lfilter

    model, labels = layout.margins, layout.labels
    assert isinstance(model, MultiLogModel)
    longest_lag = max((max(lags, default=0) for lags in model.orders.values()), default=0)
    burn = _BURN + 10 * longest_lag if burn is None else checks.integer("burn", burn, 0)
    if rows.dt is not None:
        raise InputError(f"dt has no effect on {model!r}, which counts time in observations.")
    own = [layout.of_series(i, values) for i in range(len(labels))]
    coefficients, mean = layout.coefficients(values), model.mean_equation
    alpha, beta = layout.feedback(values)
    means = {name: float(column.mean()) for name, column in rows.variance_x.items()}
    intercept = layout.intercepts(values, means) + alpha.sum(axis=(0, 2)) * NORMAL_ELNZ2
    # Equations that are not stable have no long-run level, and start as persistent ones would.
    radius = spectral_radius(alpha + beta)
    total = (alpha + beta).sum(axis=0) * (1.0 if radius < 1 - 1e-9 else 0.99 / radius)
    level = np.linalg.lstsq(np.eye(len(labels)) - total, intercept)[0]

    def drive(z: Floats) -> tuple[Floats, Floats]:
        longer = sample_paths.with_burn_in(rows, jax.tree.map(np.mean, rows), burn)
        x = model.arrange({name: longer.variance_x[name] for name in rows.variance_x}, len(z))
        plain = replace(model, mean="zero", dist="normal")
        first = model.begin(level + NORMAL_ELNZ2, level)
        shocks, variance = _call(varma_filter.paths, plain, coefficients, first, x, z, static=1)
        y = np.empty(shocks.shape)
        for i, params in enumerate(own):
            ar = [1.0, *(-params.get(f"ar[{lag + 1}]", 0.0) for lag in range(mean.ar_order))]
            drift = params.get("mu", 0.0) + sum(params[k] * v for k, v in longer.mean_x.items())
            # The autoregression runs in deviations from its long-run mean, where it starts.
            centre = np.mean(drift) / sum(ar) if sum(ar) > 1e-9 else 0.0
            moves = shocks[:, i] + np.reshape(drift - centre * sum(ar), (-1, 1))
            y[:, i] = centre + lfilter([1.0], ar, moves, axis=0)
        return y, variance

    return MarginSimulator([model.distribution] * len(labels), burn, drive)
