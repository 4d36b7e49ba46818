"""One iteration of sequential quadratic programming (SQP) in a trust region, in every lane.

An iteration takes in the loss and its derivatives at a trial point, and then

1. accepts or rejects the point, by comparing the actual and the predicted reduction of the loss;
2. updates the trust region, the Hessian model (``curvature``) and the cutting planes (``kinks``);
3. minimises the quadratic model under the linearised constraints, and projects the result onto the
   feasible set (``steps``), which gives the next trial point;
4. tests the first-order (KKT) conditions at the accepted point.

Only a feasible point is ever accepted, so the loss alone judges a step and no merit function is
needed. The caller evaluates the loss between iterations, which lets lanes start and finish at
different times. The same code runs on NumPy arrays and under JAX's tracing, as ``runtime.arrays``
explains.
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
    """A point, with what one pass over the data found there.

    Attributes
    ----------
    x, gradient
        The point and the gradient of the loss, each of shape (k, lanes).
    loss
        Minus the log-likelihood, of shape (lanes,).
    information
        The sum of the scores' outer products, of shape (k, k, lanes).
    state_sensitivity, lowest_variance
        Two diagnostics of shape (lanes,), which the solver only keeps for ``Objective.verdict``.
    """

    x: Array
    loss: Array
    gradient: Array
    information: Array
    state_sensitivity: Array
    lowest_variance: Array


class RunState(NamedTuple):
    """The state of the run in each lane. A field with no shape given has shape (lanes,).

    Attributes
    ----------
    point
        The last accepted point. Its loss is infinite until there is one.
    constraints, metric
        The linearised constraints and the factored information at that point.
    correction
        The BFGS correction C of ``curvature``, of shape (k, k, lanes).
    cuts
        The cutting planes from the other sides of nearby kinks.
    multipliers
        The constraints' Lagrange multipliers in the latest subproblem, of shape (m, lanes).
    radius
        The trust region: how far a step may go in each coordinate.
    trial
        The point to evaluate next, of shape (k, lanes).
    predicted_reduction
        The fall in the loss that the quadratic model expects there.
    optimality
        The distance from the first-order conditions, in standard errors.
    std_errors
        The standard error of each coordinate by the Hessian model, of shape (k, lanes).
    information_ratio
        The ratio of the information to the Hessian model, averaged over the free directions. It is
        near one if the information matrix equality holds.
    pin
        The cusp on which a parameter is held, in the user's units, or NaN.
    iterations
        How many trial points have been evaluated.
    status
        A ``Status``, which is ``RUNNING`` until the run ends.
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
    information_ratio: Array
    pin: Array
    iterations: Array
    status: Array


def begin(x: Array, constraints: int, kinked_parameters: int) -> RunState:
    """Return a run whose first trial point is ``x``, of shape (k, lanes).

    ``constraints`` is m, and ``kinked_parameters`` counts the parameters along which the loss has
    kinks.
    """
    zero, identity = xp.zeros_like(x[0]), lanes.eye(len(x), x)
    rows = xp.zeros((constraints, *x.shape), x)
    return RunState(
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
        information_ratio=zero,
        pin=zero + np.nan,
        iterations=xp.zeros_like(zero, dtype=np.int32),
        status=xp.full_like(zero, int(Status.RUNNING), dtype=np.int32),
    )


def rounding_error(loss: Array, count: Array) -> Array:
    """Return how much rounding error ``loss`` can carry, as a sum of ``count`` log densities."""
    return min(1e-6, 2048 * float(np.finfo(loss.dtype).eps)) * (xp.abs(loss) + count)


def advance(
    run: RunState,
    trial: Point,
    region: Region,
    settings: Settings,
    count: Array,
    replace_step: StepRule | None,
) -> RunState:
    """Make one iteration, and return the run with its next trial point and its status.

    Parameters
    ----------
    run
        The state after the previous iteration.
    trial
        The evaluation of ``run.trial``.
    region
        The feasible set.
    settings
        Only the tolerance and the limit on iterations are read.
    count
        The number of observations in each lane's loss, of shape (lanes,).
    replace_step
        A rule that chooses the step, or None to take the minimum of the quadratic model.
    """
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
        information_ratio=xp.where(free, lanes.dot(inverse, inverse), 0.0).sum(axis=0)
        / free.sum(axis=0),
        status=status,
    )


def _accept_or_reject(
    run: RunState,
    trial: Point,
    at_trial: Linearization,
    feasible: Array,
    metric: Metric,
    count: Array,
) -> RunState:
    """Accept or reject a trial point, and update the radius, the Hessian model and the cuts.

    The Hessian model and the cuts learn from a rejected point too, unless it is infeasible, not
    finite or far uphill. ``at_trial``, ``feasible`` and ``metric`` describe the trial point, and
    ``count`` is as in ``advance``.
    """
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
