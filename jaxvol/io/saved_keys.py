"""The names that users' saved results and checkpoints hold, in format 1.

Users' files outlive any release, so these names can change only with the format. They are written
out here, and not read off the classes, so that renaming a field or a class cannot change a file.
To rename a field, give its old key the new name: ``Keys("lower", narrowed="set_by_user")``.

A model is stored as the name of its class and its arguments, and a checkpoint holds its ``repr``.
Those are public names, which never change.
"""

from collections.abc import Mapping
from typing import Any

# Plain values, arrays and further records by key: whatever ``archive`` can write.
Record = dict[str, Any]


class Keys:
    """The stored keys of one kind of object, each with the attribute that it holds.

    Parameters
    ----------
    *same
        The keys that have their attribute's name.
    **renamed
        For each other key, the attribute's name.
    """

    def __init__(self, *same: str, **renamed: str) -> None:
        self.attributes = {key: key for key in same} | renamed

    def record(self, source: object) -> Record:
        """Return the attributes of ``source`` under their stored keys."""
        return {key: getattr(source, name) for key, name in self.attributes.items()}

    def arguments(self, record: Mapping[str, object]) -> Record:
        """Return the values in a stored record under their attributes' names."""
        return {name: record[key] for key, name in self.attributes.items()}


# The data of a call, and its options.
TABLE = Keys("name", "index", "columns", "labelled", "named", "vector", "order", "values", "faults")
PANEL_TABLES = Keys("y", "weights", "mean_x", "variance_x", "dt")
SETTINGS = Keys("lower", "upper", "narrowed", "start", "tolerance", "max_iterations", "search")

# How a fit ended. A univariate fit stores both of these in its record "outcome".
SOLUTION = Keys("params", "loglik", "status", "bounds", "binding", "optimality", "iterations")
SERIES_FACTS = Keys("nobs", "zeros", "checksum", "like_prices", "fault")

# The first step of a multivariate fit.
PART = Keys("subject", "params", "columns", "num_params")
VERDICT = Keys("converged", "status", "optimality", "iterations", "active_constraints")
SENSITIVITY = Keys("covariance", "influence", "slopes")
LOG_FACTS = Keys("elnz2", "std_err", "zeros", "objective")

# A study's replications, in a saved result and in each chunk of a checkpoint.
REPLICATIONS = Keys("names", "values", "converged", "statuses", "codes", errors="extras")

# The chains of a posterior.
CHAINS = Keys("clones", "sampler", "theta", "loglik", "divergent", "sampled", "crowded_bounds")

# A general-to-specific search.
EQUATION_SEARCH = Keys("equation", "names", "white", "general", "paths", "terminals")
DELETION_STEP = Keys("column", "action", "pvalue")
TERMINAL_MODEL = Keys("columns", "loglik", "schwarz", "diagnostics")

# A status is stored by its name. Each of these must stay a member of ``Status``.
STATUS_NAMES = (
    *("RESTRICTED", "BEST_INVERTIBLE", "CONVERGED", "AT_KINK", "EVALUATED", "NOT_INVERTIBLE"),
    *("COLLAPSED", "ITERATION_LIMIT", "STALLED", "NOT_FINITE", "INFEASIBLE", "BAD_INPUT"),
    *("SINGULAR", "RUNNING", "NO_EXCESS_KURTOSIS", "NO_CLUSTERING", "NO_DECAY"),
    *("NO_CERTIFICATE", "NOT_IDENTIFIED"),
)

# A result is stored under the name of its class. Each of these must stay known to ``load``.
RESULT_KINDS = (
    *("Fit", "PanelFit", "MultiFit", "MultiLogFit", "Posterior", "Cloning", "Bootstrap"),
    *("MonteCarlo", "LogMonteCarlo", "MonteCarloGrid", "Rolling", "Gets", "SmoothEstimate"),
    *("IndirectFit", "PanelBootstrap", "MultiBootstrap", "PanelRolling", "MultiRolling"),
    *("HypothesisTest", "ModelConfidenceSet", "Comparison", "Forecast", "MultiForecast"),
    *("OriginForecasts", "PanelForecast", "PredictiveForecast", "PanelPredictiveForecast"),
    "BEKKFit",
)
