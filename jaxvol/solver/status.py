"""The ways in which an estimation can end, as codes and in words."""

from enum import IntEnum


class Status(IntEnum):
    """How an estimation ended, as an integer code.

    ``estimate(..., return_status=True)`` gives the code, and a result's ``status`` says the same in
    words. An estimate is certified, so that ``converged`` is true, if its code is at most
    ``EVALUATED``. The codes count up from −2 in the order below.

    With ``NOT_FINITE``, ``INFEASIBLE``, ``BAD_INPUT`` or ``SINGULAR`` there is no estimate at all,
    and ``fit`` raises ``InputError``. ``NO_EXCESS_KURTOSIS`` and the next two belong to the moment
    estimator of ``GARCHDiffusion``, and come with estimates of NaN.

    Attributes
    ----------
    RESTRICTED
        Converged under a further bound, such as EGARCH's alpha >= 0, since no invertible maximum
        was found without it.
    BEST_INVERTIBLE
        Converged at the best invertible maximum. The likelihood is higher at a point where the
        filter is not invertible.
    CONVERGED
        The first-order (KKT) conditions hold to the tolerance, or a closed form has a solution.
    AT_KINK
        Converged where the likelihood has no derivative, as where a residual is zero under an
        absolute value. The one-sided first-order conditions hold.
    EVALUATED
        Every parameter was fixed, so the model was only evaluated.
    NOT_INVERTIBLE
        At the best point found, an error in the filter's first state grows along the sample.
    COLLAPSED
        The variance or the shape of the error distribution shrinks onto exact zeros in the data,
        where the likelihood has no maximum.
    ITERATION_LIMIT
        ``max_iterations`` was reached before the first-order conditions held.
    STALLED
        No step improves the likelihood, yet the first-order conditions fail.
    NOT_FINITE
        The likelihood is not finite at any starting point, or at the fixed parameters.
    INFEASIBLE
        No point was found that satisfies all the constraints.
    BAD_INPUT
        The series cannot be used, for example because it has a missing value or is constant.
    SINGULAR
        The regressors of a least-squares estimator are collinear.
    RUNNING
        The solver has not finished. No result has this status.
    NO_EXCESS_KURTOSIS
        The moment estimator is undefined, since the sample kurtosis is not above 3.
    NO_CLUSTERING
        The moment estimator is undefined, since successive squares are not positively correlated.
    NO_DECAY
        The moment estimator is undefined, since the variance's autocovariance does not fall from
        lag 0 to lag 1.
    NO_CERTIFICATE
        L-BFGS, which begins a search over many parameters, ended too far from the first-order
        conditions for them to be reached, as is usual for a neural network.
    NOT_IDENTIFIED
        In indirect inference, the auxiliary scores do not determine every free parameter.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> params, code = jv.estimate(jv.GARCH(), returns.to_numpy(), return_status=True)
    >>> jv.Status(int(code))
    <Status.CONVERGED: 0>
    >>> bool(code <= jv.Status.EVALUATED)
    True
    """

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
    NO_CERTIFICATE = 15
    NOT_IDENTIFIED = 16


# A status is certified if it is at most this one.
LAST_CERTIFIED = Status.EVALUATED
# These leave no estimate, not even an uncertified one.
NO_ESTIMATE = (Status.NOT_FINITE, Status.INFEASIBLE, Status.BAD_INPUT, Status.SINGULAR)

# What a result's ``status`` says.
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
    Status.NO_CERTIFICATE: (
        "no certificate: the search over many parameters ended far from the first-order "
        "conditions; raise max_iterations, or constrain parameters that the data do not determine"
    ),
    Status.NOT_IDENTIFIED: (
        "not identified: the auxiliary scores do not determine every free parameter"
    ),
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
