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

Many runs advance side by side, one in each *lane*, which is the last axis of every array. There are
k parameters and m constraints, and points are in the solver's coordinates, which are free of units.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver import curvature, kinks, steps
from jaxvol.solver.curvature import Correction, Metric
from jaxvol.solver.settings import Settings
from jaxvol.solver.status import Status
from jaxvol.solver.steps import Linearization, Quadratic, Region, StepRule

# The trust region's radius around the first accepted point, in the solver's coordinates.
_FIRST_RADIUS = 0.25
# A step is accepted if it achieves this share of its predicted reduction, as in Armijo's rule.
_SUFFICIENT_SHARE = 1e-4
# Each try projects onto the constraints, so a few more would not reach them either.
_TRIES_FOR_FEASIBILITY = 5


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
        What is left at the end of the data of a unit change in the filter's first state, and the
        smallest conditional variance, each of shape (lanes,). The solver only keeps them for
        ``Objective.final_status``.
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
        The quasi-Newton correction C of ``curvature``.
    cuts
        The cutting planes from the other sides of nearby kinks.
    multipliers
        The constraints' Lagrange multipliers in the latest subproblem, of shape (m, lanes).
    radius
        The trust region: how far a step from an accepted point may go in each coordinate.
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
        The cusp on which a parameter is held, in the user's units, or NaN. A cusp is a kink with
        infinite slopes, onto which no cutting plane leads (see ``cusps``).
    iterations
        How many trial points have been evaluated.
    status
        A ``Status``, which is ``RUNNING`` until the run ends.
    """

    point: Point
    constraints: Linearization
    metric: Metric
    correction: Correction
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


def begin(x: Array, constraint_count: int, kinked_parameters: int, near: bool = False) -> RunState:
    """Return a run whose first trial point is ``x``, of shape (k, lanes).

    ``kinked_parameters`` counts the parameters along which the loss has kinks. If ``x`` is
    ``near`` a minimum, the first step has no trust region.
    """
    zero, identity = xp.zeros_like(x[0]), lanes.eye(len(x), x)
    rows = xp.zeros((constraint_count, *x.shape), x)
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
        correction=Correction(identity, identity),
        cuts=kinks.no_cuts(x, kinked_parameters),
        multipliers=rows[:, 0],
        radius=zero + (np.inf if near else _FIRST_RADIUS),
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
    # The bound allows some thousands of roundings for each term, and is capped for float32.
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
    run, correction = _accept_or_reject(run, trial, at_trial, feasible, metric, count)

    # Minimise the quadratic model around the accepted point, and make the result feasible.
    point, started = run.point, xp.isfinite(run.point.loss)
    factor, inverse = lanes.cholesky(correction)
    # The Hessian model is B = L C L′, with L L′ the information, and root′ root is its inverse.
    # Each cut's plane lies ``depths`` below the loss here, and its slope differs by ``jumps``.
    quadratic = Quadratic(
        x=point.x,
        gradient=point.gradient,
        root=lanes.multiply(inverse, run.metric.inverse),
        constraints=run.constraints,
        jumps=run.cuts.gradient - point.gradient,
        depths=kinks.depths(run.cuts, point.x, point.loss, run.metric),
        radius=xp.where(started, run.radius, np.inf),
    )
    proposal = steps.propose(quadratic, region)
    step = proposal.step if replace_step is None else replace_step(quadratic, proposal)
    x = steps.restore_feasibility(quadratic, region, xp.where(started, step, proposal.step))

    # Restoration has changed the step, so the prediction is made for the step as it stands.
    step = x - point.x
    # With C = F F′, this is F′ L′ step, whose squared length is step′ B step.
    curved = lanes.dot(factor, lanes.dot(run.metric.factor, step[:, None])[:, None])
    rise_of_cuts = (lanes.apply(quadratic.jumps, step) - quadratic.depths).max(axis=0, initial=0.0)
    predicted_reduction = (
        -lanes.dot(point.gradient, step) - lanes.dot(curved, curved) / 2 - rise_of_cuts
    )

    # At a kink the gradient is averaged with those of the cuts, whose planes must pass close by.
    residual, cut_depth = steps.stationarity(quadratic, region, proposal)
    optimality = xp.where(started, xp.sqrt(run.metric.score_statistic(residual)), np.inf)
    certified = (optimality <= settings.tolerance) & (cut_depth <= 0.01 * settings.tolerance)
    stuck = (step == 0).all(axis=0) | ~xp.isfinite(step).all(axis=0)
    # The first of these that holds decides, so they are applied from the last to the first.
    verdicts = [
        # A feasible first point is refused only if its loss or its gradient is not finite.
        (~started & feasible, Status.NOT_FINITE),
        (~started & (stuck | (run.iterations > _TRIES_FOR_FEASIBILITY)), Status.INFEASIBLE),
        # These weights are the cuts' shares in the averaged gradient.
        (certified & (proposal.weights > 0).any(axis=0), Status.AT_KINK),
        (certified, Status.CONVERGED),
        (stuck, Status.STALLED),
        (run.iterations >= settings.max_iterations, Status.ITERATION_LIMIT),
    ]
    status = run.status
    for holds, verdict in reversed(verdicts):
        status = xp.where(holds, int(verdict), status)
    return run._replace(
        correction=Correction(correction, inverse),
        cuts=run.cuts._replace(weight=proposal.weights),
        multipliers=proposal.multipliers[len(x) :],
        trial=x,
        predicted_reduction=predicted_reduction,
        optimality=optimality,
        std_errors=xp.sqrt(xp.where(free, lanes.dot(quadratic.root, quadratic.root), 0.0)),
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
) -> tuple[RunState, Array]:
    """Accept or reject a trial point, and update the radius, the Hessian model and the cuts.

    Return the run, and the new matrix C, which the caller factors and puts in it.

    The Hessian model and the cuts learn from a rejected point too, unless it is infeasible, not
    finite or far uphill. A step across a kink adds a cut, and leaves the Hessian model as it is.
    ``at_trial``, ``feasible`` and ``metric`` describe the trial point, and ``count`` is as in
    ``advance``.
    """
    point, started = run.point, xp.isfinite(run.point.loss)
    finite = xp.isfinite(trial.loss + trial.gradient.sum(axis=0) + metric.inverse.sum(axis=(0, 1)))
    reduction, rounding = point.loss - trial.loss, rounding_error(trial.loss, count)
    usable = finite & feasible
    accepted = usable & (
        reduction > _SUFFICIENT_SHARE * xp.maximum(run.predicted_reduction, 0.0) - rounding
    )

    # The secant pair is that of the Lagrangian, so the model has the constraints' curvature too.
    step = trial.x - point.x
    constraint_change = lanes.dot(
        at_trial.jacobian - run.constraints.jacobian, run.multipliers[:, None]
    )
    change = trial.gradient - point.gradient - constraint_change
    # A point far uphill, by over four times the prediction and a unit of log-likelihood, says
    # little about the curvature here.
    informative = started & usable & (reduction > -4 * xp.abs(run.predicted_reduction) - 1)
    metric = lanes.select(accepted, metric, run.metric)
    updated = curvature.secant_update(
        run.correction, run.metric, metric, step, change, run.iterations == 1
    )

    cuts, at_kink = run.cuts, xp.zeros_like(started)
    if len(cuts.loss):
        at_kink = informative & kinks.crossed_kink(step, change, run.metric)
        other = lanes.select(accepted, point, trial)
        depth = kinks.depths(cuts, point.x, point.loss, run.metric)
        cuts = kinks.add_cut(cuts, depth, at_kink, other.x, other.loss, other.gradient)

    # The radius grows after a step that was well predicted, becomes the length of one that was only
    # acceptable, and shrinks after a rejected one. At a kink the new cut mends the quadratic model,
    # so the radius is at most halved.
    length = xp.abs(step).max(axis=0)
    good = reduction > 0.25 * run.predicted_reduction - rounding
    radius = xp.where(good, xp.maximum(run.radius, 2 * length), length)
    radius = xp.where(accepted, radius, xp.where(informative, 0.5, 0.25) * length)
    radius = xp.where(at_kink, xp.maximum(radius, 0.5 * run.radius), radius)
    radius = xp.where(started, radius, run.radius)

    # Until a point is accepted, the run only moves towards the feasible set.
    waiting = point._replace(x=xp.where(started, point.x, trial.x))
    run = run._replace(
        point=lanes.select(accepted, trial, waiting),
        constraints=lanes.select(accepted | ~started, at_trial, run.constraints),
        metric=metric,
        cuts=cuts,
        radius=radius,
        iterations=run.iterations + 1,
    )
    return run, xp.where(informative & ~at_kink, updated, run.correction.matrix)
