"""The unconditional moments of a multivariate log model, at given parameters or at a fit's."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import scipy

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.panel import coefficient_names
from jaxvol.errors import InputError
from jaxvol.models import copula, normal_scores
from jaxvol.models.distributions import Distribution
from jaxvol.models.inheritance import changes_joint_equation
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.models.multivariate import Dynamics
from jaxvol.models.theory.moment_formulas import MomentFormulas
from jaxvol.multivariate import dependence
from jaxvol.multivariate.joint_forecast import rests_on_distributions
from jaxvol.multivariate.log.product_moments import JointErrors, LogSample, Margin, ProductMoments
from jaxvol.multivariate.parameter_layout import Layout, require_definite
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results.error_distribution import absolute_moments, summarize_errors
from jaxvol.results.unconditional import UnconditionalMoments
from jaxvol.runtime.programs import call
from jaxvol.stats import feedback

# The dependence of errors from a given distribution is measured on 2 to this power Sobol points.
_SOBOL_POWER = 15

Orders = float | Iterable[float]


class SeriesMoments(UnconditionalMoments):
    """The ``UnconditionalMoments`` of one series in a multivariate log model."""

    def __init__(self, subject: str, formulas: MomentFormulas, orders: Orders, lags: int) -> None:
        self._tabulate(subject, formulas, orders, lags)


def moments_at(
    layout: Layout, values: Mapping[str, float], orders: Orders, lags: int
) -> dict[Hashable, UnconditionalMoments]:
    """Return each series' moments under the model's distribution, at ``values`` by full name."""
    _require_formula(layout, values)
    return _by_series(layout, values, {}, _errors_of_model(layout, values), orders, lags)


def moments_of_fit(
    state: TwoStepState, orders: Orders, lags: int
) -> dict[Hashable, UnconditionalMoments]:
    """Return each series' moments at the estimates, with any regressors at their sample means."""
    layout, values, rows = state.layout, state.params, state.second.rows
    _require_formula(layout, values)
    if rests_on_distributions(state):
        errors = _errors_of_model(layout, values)
    else:
        errors = _errors_of_residuals(state.std_resid[rows])
    means = {}
    if table := state.panel.variance_x:
        means = dict(zip(coefficient_names(table), table.values[rows].mean(axis=0), strict=True))
    return _by_series(layout, values, means, errors, orders, lags)


def require_linear_in_logs(layout: Layout, values: Mapping[str, float]) -> None:
    """Refuse an asymmetry or moving-average term that is not zero."""
    for name, entry in layout.entries.items():
        if entry.block.startswith(("gamma[", "eqwma[")) and values[name] != 0:
            raise InputError(
                f"Proposition 2 is for equations that are linear in ln e², and {name} is not "
                "such a term. Fit the model without asymmetry and moving averages."
            )


def _require_formula(layout: Layout, values: Mapping[str, float]) -> None:
    """Refuse a model whose moments are no product over the lags."""
    if not isinstance(layout.margins, MultiLogModel) or changes_joint_equation(layout.margins):
        raise InputError(
            f"{layout.model!r} has no formula for its moments. Among models of several series, "
            "there is one for MultiLogGARCH and MultiLogARCH. Use simulate for any other."
        )
    require_linear_in_logs(layout, values)
    if Dynamics.of(layout.model).student:
        raise InputError(
            "The formula for the moments takes each series' own errors, which a joint t replaces. "
            "Use the log model alone, or simulate."
        )
    if values.get("a", 0.0) or values.get("g", 0.0):
        raise InputError(
            "The formula for the moments needs errors that are independent over time, and DCC's "
            "correlations depend on their past. Use the log model alone, or simulate."
        )


def _by_series(
    layout: Layout,
    values: Mapping[str, float],
    regressor_means: Mapping[str, float],
    errors: JointErrors,
    orders: Orders,
    lags: int,
) -> dict[Hashable, UnconditionalMoments]:
    """Solve the equations backwards, and tabulate the moments of each series."""
    model, count = layout.margins, len(layout.labels)
    assert isinstance(model, MultiLogModel)
    alpha, beta = layout.feedback(values)
    radius, identity = feedback.spectral_radius(alpha + beta), np.eye(count)
    responses, mean = identity[None], np.zeros(count)
    if radius < 1:
        responses = np.concatenate([responses, feedback.responses(alpha, beta)])
        intercept = layout.intercepts(values, regressor_means) + alpha.sum(axis=0) @ errors.elnz2
        mean = np.linalg.solve(identity - (alpha + beta).sum(axis=0), intercept) + errors.elnz2
    # An iterator would serve the first series alone.
    orders = (
        list(orders) if isinstance(orders, Iterable) and not isinstance(orders, str) else orders
    )
    return {
        name: SeriesMoments(
            f"{name} in {model!r}",
            ProductMoments(errors, responses[:, i], float(mean[i]), radius),
            orders,
            lags,
        )
        for i, name in enumerate(layout.series)
    }


def _errors_of_model(layout: Layout, values: Mapping[str, float]) -> JointErrors:
    """Return the errors as ``simulate`` draws them: from ``dist``, with the correlations rho."""
    assert isinstance(layout.margins, MultiLogModel)
    dist, rho = layout.margins.distribution, layout.matrix("rho", values)
    require_definite("The correlations in params", rho)
    shapes = [
        {p.name: values[layout.name(i, p.name)] for p in dist.parameters} for i in range(len(rho))
    ]
    # The points go to the series in the order of their names, so that the columns' does not matter.
    order = np.argsort(layout.labels)
    labels = [layout.labels[i] for i in order]
    z = _quasi_random_errors([(dist, shapes[i]) for i in order], rho[np.ix_(order, order)], labels)
    return JointErrors([_margin_of(dist, shape) for shape in shapes], z[:, np.argsort(order)])


def _quasi_random_errors(
    distributions: dependence.ErrorDistributions, rho: Floats, labels: Sequence[str]
) -> Floats:
    """Return evenly spread errors of shape (points, n), with these margins and correlations."""
    points = scipy.stats.qmc.Sobol(len(rho), seed=0).random_base2(_SOBOL_POWER)
    scores = scipy.special.ndtri(points + 2.0**-31)
    joint = dependence.copula_of(distributions, rho, labels)
    if joint is None:
        return np.asarray(scores @ np.linalg.cholesky(rho).T)
    tables = np.asarray(joint.quantiles)
    noise = [np.interp(x, normal_scores.SCORES, q) for x, q in zip(scores.T, tables, strict=True)]
    return np.asarray(call(copula.joined, joint, as_operand(rho[None]), np.array(noise)).T)


def _margin_of(dist: Distribution, shape: Mapping[str, float]) -> Margin:
    """Return the margin that a distribution gives, at these values of its parameters."""
    found = summarize_errors(dist, shape)

    def log_moments(powers: Floats) -> Floats:
        # A quadrature rule's total is not exactly 1, and its error would add up over the lags.
        moments = absolute_moments(dist, shape, np.append(powers, 0.0))
        return np.asarray(np.log(moments[:-1] / moments[-1]))

    return Margin(log_moments, float(found.elnz2), float(found.tail_index))


def _errors_of_residuals(z: Floats) -> JointErrors:
    """Return the distribution of standardised residuals, of shape (rows, n), without their zeros.

    Each series is rescaled to a mean square of 1.
    """

    def margin(column: Floats) -> Margin:
        sample = LogSample(column[:, None] / np.sqrt(np.mean(column**2)))
        return Margin(lambda c: sample.log_moments(c[:, None]), 2 * float(sample.mean[0]), math.inf)

    return JointErrors([margin(column[column != 0]) for column in z.T], z[z.all(axis=1)])
