"""The errors and warnings of a fit that can be known only once its estimator has run."""

import numpy as np

from jaxvol.data.data_warnings import warn_of_prices
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import constraint_values
from jaxvol.runtime.devices import precision
from jaxvol.solver.status import NO_ESTIMATE, Status


def check_batch(state: FittedState) -> None:
    """Warn of series that look like prices, and raise if the constraints are infeasible for all.

    Constraints that no series can meet are a fault of the arguments, and not of the data.
    """
    like_prices = np.flatnonzero(state.facts.like_prices).tolist()
    warn_of_prices([state.batch.panel.y.subject(i) for i in like_prices])
    if state.solution.converged.any():
        return
    tried = np.flatnonzero(state.solution.status != Status.BAD_INPUT)
    if len(tried) and (state.solution.status[tried] == Status.INFEASIBLE).all():
        with precision():
            broken = constraint_values.violations(state.problem, state.solution.params[tried[0]])
        raise infeasible(broken)


def infeasible(broken: str) -> InputError:
    """Return the error for a search with no admissible point. ``broken`` lists what fails."""
    return InputError(
        "No parameters were found that satisfy fixed, bounds and constraints together. "
        f"The nearest break: {broken}"
    )


def require_estimate(state: FittedState, subject: str) -> None:
    """Raise ``InputError`` unless a fit of one series, named ``subject``, holds an estimate."""
    status = int(state.solution.status[0])
    if status == Status.BAD_INPUT:
        raise InputError(state.facts.fault[0])
    if status == Status.NOT_FINITE:
        raise InputError(
            f"The likelihood of {state.problem.model!r} is not finite at any starting point. Check "
            "that start, fixed and bounds allow a positive, finite variance at every observation, "
            f"and that the mean equation neither explains {subject} exactly nor has a regressor "
            "that repeats an AR lag."
        )
    if status in NO_ESTIMATE:
        raise InputError(f"{subject} has no estimate ({state.messages()[0]}).")
