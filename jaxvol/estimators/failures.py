"""What a function raises or warns of, once its estimator has run."""

import numpy as np

from jaxvol.data.data_warnings import warn_of_prices
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import constraint_values
from jaxvol.runtime.devices import precision
from jaxvol.solver.status import NO_ESTIMATE, Status


def review(state: FittedState) -> None:
    """Warn of prices. Constraints that no series can meet are a fault of the arguments."""
    like_prices = np.flatnonzero(state.facts.like_prices).tolist()
    warn_of_prices([state.batch.panel.y.subject(i) for i in like_prices])
    tried = np.flatnonzero(state.solution.status != Status.BAD_INPUT)
    if len(tried) and (state.solution.status[tried] == Status.INFEASIBLE).all():
        with precision():
            broken = constraint_values.violations(state.problem, state.solution.params[tried[0]])
        raise infeasible(broken)


def infeasible(broken: str) -> InputError:
    """The error for a search that found no admissible point."""
    return InputError(
        "No parameters were found that satisfy fixed, bounds and constraints together. "
        f"The nearest break: {broken}"
    )


def require_estimate(state: FittedState, subject: str) -> None:
    """Refuse the outcome of one series, unless it holds an estimate."""
    if state.solution.status[0] == Status.BAD_INPUT:
        raise InputError(state.facts.fault[0])
    if state.solution.status[0] == Status.NOT_FINITE:
        raise InputError(
            f"The likelihood of {state.problem.model!r} is not finite at any starting point. Check "
            "that start, fixed and bounds allow a positive, finite variance at every observation, "
            f"and that the mean equation neither explains {subject} exactly nor has a regressor "
            "that repeats an AR lag."
        )
    if state.solution.status[0] in NO_ESTIMATE:
        raise InputError(f"{subject} has no estimate ({state.messages()[0]}).")
