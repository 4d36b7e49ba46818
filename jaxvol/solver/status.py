"""How a fit can end."""

from enum import IntEnum


class Status(IntEnum):
    """The solver's verdict. Those up to ``EVALUATED`` are certified."""

    RESTRICTED = -2
    BEST_INVERTIBLE = -1
    CONVERGED = 0
    AT_KINK = 1
    EVALUATED = 2
    NOT_INVERTIBLE = 3
    COLLAPSED = 4
    ITERATION_LIMIT = 5
    STALLED = 6
    NOT_FINITE = 7
    INFEASIBLE = 8
    BAD_INPUT = 9
    SINGULAR = 10
    RUNNING = 11
    NO_EXCESS_KURTOSIS = 12
    NO_CLUSTERING = 13
    NO_DECAY = 14


LAST_CERTIFIED = Status.EVALUATED
NO_ESTIMATE = (Status.NOT_FINITE, Status.INFEASIBLE, Status.BAD_INPUT, Status.SINGULAR)

MESSAGES = {
    Status.RESTRICTED: (
        "converged under alpha >= 0, since no invertible maximum was found without that bound"
    ),
    Status.BEST_INVERTIBLE: (
        "converged at the best invertible maximum; the likelihood is higher where the filter is "
        "not invertible"
    ),
    Status.CONVERGED: "converged",
    Status.AT_KINK: "converged at a kink of the likelihood",
    Status.EVALUATED: "evaluated at fixed parameters",
    Status.NOT_INVERTIBLE: (
        "not invertible: the best point found has a filter that never forgets its start; "
        "try a longer series or another model"
    ),
    Status.COLLAPSED: "collapsed: the variance or the error shape shrinks onto the zero returns",
    Status.ITERATION_LIMIT: "iteration limit reached before the first-order conditions held",
    Status.STALLED: "stalled: no step improves the likelihood, yet the first-order conditions fail",
    Status.NOT_FINITE: "the likelihood is not finite at any starting point",
    Status.INFEASIBLE: "infeasible: no point was found that satisfies all the constraints",
    Status.BAD_INPUT: "bad input",
    Status.SINGULAR: "singular: the lagged squares are collinear, so least squares has no solution",
    Status.NO_EXCESS_KURTOSIS: (
        "undefined: gamma(0) > 0 fails, since the kurtosis is not above 3 (M4 <= M2²)"
    ),
    Status.NO_CLUSTERING: (
        "undefined: gamma(1) > 0 fails, since successive squares are not positively correlated "
        "(E1 <= M2²)"
    ),
    Status.NO_DECAY: (
        "undefined: gamma(0) > gamma(1) fails, since the variance's autocovariance does not fall "
        "(M4 <= E1)"
    ),
}
