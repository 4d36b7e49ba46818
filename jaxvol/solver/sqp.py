"""One iteration of the constrained solver, in every lane at once.

This is sequential quadratic programming in a trust region. Every trial point is made feasible
before it is evaluated, so the loss alone decides whether to accept it. ``advance`` takes the
evaluation of one trial point and returns the next, which lets lanes start and finish at
different times. It runs on NumPy arrays or under JAX's tracing, as ``arrays`` explains.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver import curvature, kinks, steps
from jaxvol.solver.curvature import Metric
from jaxvol.solver.settings import Settings
from jaxvol.solver.status import Status
from jaxvol.solver.steps import Linearization, Quadratic, Region, StepRule

# The trust region's radius around the first accepted point, in the solver's coordinates.
_FIRST_RADIUS = 0.25


class Point(NamedTuple):
    """A point with what a pass found there, in the solver's coordinates."""

    x: Array
    loss: Array
    gradient: Array
    information: Array
    state_sensitivity: Array
    lowest_variance: Array


class Descent(NamedTuple):
    """The run from one starting point.

    Attributes:
        point: The last accepted point. Its loss is infinite until there is one.
        constraints: The constraints there.
        correction: C of ``curvature``.
        multipliers: Those of the constraints.
        trial: The point to evaluate next.
        predicted_reduction: The fall in loss expected of it.
        optimality: The distance from the first-order conditions, in standard errors.
        std_errors: The standard error of each coordinate, by the model of the Hessian.
        excess: The information over the model of the Hessian, averaged over directions.
        pin: The cusp on which a parameter is held, in the user's units; otherwise NaN.
    """

    point: Point
    constraints: Linearization
    metric: Metric
    correction: Array
    cuts: kinks.Cuts
    multipliers: Array
    radius: Array
    trial: Array
    predicted_reduction: Array
    optimality: Array
    std_errors: Array
    excess: Array
    pin: Array
    iterations: Array
    status: Array


def begin(x: Array, constraints: int, kinked_parameters: int) -> Descent:
    """A run that will evaluate ``x`` first."""
    zero, identity = xp.zeros_like(x[0]), lanes.eye(len(x), x)
    rows = xp.zeros((constraints, *x.shape), x)
    return Descent(
        point=Point(
            x=x,
            loss=zero + np.inf,
            gradient=xp.zeros_like(x),
            information=identity,
            state_sensitivity=zero,
            lowest_variance=zero + np.inf,
        ),
        constraints=Linearization(values=rows[:, 0], jacobian=rows, norms=rows[:, 0] + 1),
        metric=Metric(identity, identity),
        correction=identity,
        cuts=kinks.no_cuts(x, kinked_parameters),
        multipliers=rows[:, 0],
        radius=zero + np.inf,
        trial=x,
        predicted_reduction=zero,
        optimality=zero + np.inf,
        std_errors=xp.zeros_like(x),
        excess=zero,
        pin=zero + np.nan,
        iterations=xp.zeros_like(zero, dtype=np.int32),
        status=xp.full_like(zero, int(Status.RUNNING), dtype=np.int32),
    )


def rounding_error(loss: Array, count: Array) -> Array:
    """How much rounding error a sum of ``count`` log densities can carry."""
    return min(1e-6, 2048 * float(np.finfo(loss.dtype).eps)) * (xp.abs(loss) + count)


def advance(
    run: Descent,
    trial: Point,
    region: Region,
    settings: Settings,
    count: Array,
    replace_step: StepRule | None,
) -> Descent:
    """Take in the evaluation of ``run.trial``, test the certificate and choose the next trial."""
    free = region.lower < region.upper
    trial = trial._replace(gradient=xp.where(free, trial.gradient, 0.0))
    at_trial = region.linearize(trial.x)
    feasible = region.feasible(at_trial)
    normals = xp.where(at_trial.active[:, None], at_trial.jacobian, 0.0)
    metric = curvature.factor_information(
        trial.information, free, region.on_bound(trial.x), normals
    )
    run = _accept_or_reject(run, trial, at_trial, feasible, metric, count)

    # Minimise the quadratic model around the accepted point, and make the result feasible.
    point, started = run.point, xp.isfinite(run.point.loss)
    factor, inverse = lanes.cholesky(run.correction)
    model = Quadratic(
        x=point.x,
        gradient=point.gradient,
        root=lanes.multiply(inverse, run.metric.inverse),
        constraints=run.constraints,
        jumps=run.cuts.gradient - point.gradient,
        depths=kinks.depths(run.cuts, point.x, point.loss, run.metric),
        radius=run.radius,
    )
    proposal = steps.propose(model, region)
    step = proposal.step if replace_step is None else replace_step(model, proposal)
    x = steps.restore_feasibility(model, region, xp.where(started, step, proposal.step))

    # Restoration has changed the step, so the prediction is made for the step as it stands.
    step = x - point.x
    curved = lanes.dot(factor, lanes.dot(run.metric.factor, step[:, None])[:, None])
    rise_of_cuts = (lanes.apply(model.jumps, step) - model.depths).max(axis=0, initial=0.0)
    predicted_reduction = (
        -lanes.dot(point.gradient, step) - lanes.dot(curved, curved) / 2 - rise_of_cuts
    )

    residual, depth = steps.stationarity(model, region, proposal)
    optimality = xp.where(started, xp.sqrt(run.metric.score_statistic(residual)), np.inf)
    certified = (optimality <= settings.tolerance) & (depth <= 0.01 * settings.tolerance)
    stuck = (step == 0).all(axis=0) | ~xp.isfinite(step).all(axis=0)
    # The first of these that holds decides, so they are applied from the last to the first.
    verdicts = [
        (~started & feasible, Status.NOT_FINITE),
        (~started & (stuck | (run.iterations > 5)), Status.INFEASIBLE),
        (certified & (proposal.weights > 0).any(axis=0), Status.AT_KINK),
        (certified, Status.CONVERGED),
        (stuck, Status.STALLED),
        (run.iterations >= settings.max_iterations, Status.ITERATION_LIMIT),
    ]
    status = run.status
    for holds, verdict in reversed(verdicts):
        status = xp.where(holds, int(verdict), status)
    return run._replace(
        cuts=run.cuts._replace(weight=proposal.weights),
        multipliers=proposal.multipliers[len(x) :],
        trial=x,
        predicted_reduction=predicted_reduction,
        optimality=optimality,
        std_errors=xp.sqrt(xp.where(free, lanes.dot(model.root, model.root), 0.0)),
        excess=xp.where(free, lanes.dot(inverse, inverse), 0.0).sum(axis=0) / free.sum(axis=0),
        status=status,
    )


def _accept_or_reject(
    run: Descent,
    trial: Point,
    at_trial: Linearization,
    feasible: Array,
    metric: Metric,
    count: Array,
) -> Descent:
    """Accept or reject a trial point, and learn from it either way."""
    point, started = run.point, xp.isfinite(run.point.loss)
    finite = xp.isfinite(trial.loss + trial.gradient.sum(axis=0) + metric.inverse.sum(axis=(0, 1)))
    reduction, rounding = point.loss - trial.loss, rounding_error(trial.loss, count)
    usable = finite & feasible
    accepted = usable & (reduction > 1e-4 * xp.maximum(run.predicted_reduction, 0.0) - rounding)

    # The secant pair is that of the Lagrangian, so the model has the constraints' curvature too.
    step = trial.x - point.x
    constraint_change = lanes.dot(
        at_trial.jacobian - run.constraints.jacobian, run.multipliers[:, None]
    )
    change = trial.gradient - point.gradient - constraint_change
    # A point far uphill says little about the curvature here.
    informative = started & usable & (reduction > -4 * xp.abs(run.predicted_reduction) - 1)
    metric = lanes.select(accepted, metric, run.metric)
    updated = curvature.bfgs_update(
        run.correction, run.metric, metric, step, change, run.iterations == 1
    )

    cuts, at_kink = run.cuts, xp.zeros_like(started)
    if len(cuts.loss):
        at_kink = informative & kinks.crossed_kink(step, change, run.metric)
        other = lanes.select(accepted, point, trial)
        depth = kinks.depths(cuts, point.x, point.loss, run.metric)
        cuts = kinks.add_cut(cuts, depth, at_kink, other.x, other.loss, other.gradient)

    # The radius grows after a step that was well predicted, and shrinks after a rejected one. At a
    # kink the new cut mends the model, so the radius is at most halved.
    length = xp.abs(step).max(axis=0)
    good = reduction > 0.25 * run.predicted_reduction - rounding
    radius = xp.where(good, xp.maximum(run.radius, 2 * length), length)
    radius = xp.where(accepted, radius, xp.where(informative, 0.5, 0.25) * length)
    radius = xp.where(at_kink, xp.maximum(radius, 0.5 * run.radius), radius)
    radius = xp.where(started, radius, xp.where(accepted, _FIRST_RADIUS, np.inf))

    # Until a point is accepted, the run only moves towards the feasible set.
    waiting = point._replace(x=xp.where(started, point.x, trial.x))
    return run._replace(
        point=lanes.select(accepted, trial, waiting),
        constraints=lanes.select(accepted | ~started, at_trial, run.constraints),
        metric=metric,
        correction=xp.where(informative & ~at_kink, updated, run.correction),
        cuts=cuts,
        radius=radius,
        iterations=run.iterations + 1,
    )
