"""The values of ``method=``."""

from jaxvol.estimators.estimator import Estimator, Linear
from jaxvol.estimators.log.log_estimators import LOG_METHODS
from jaxvol.estimators.moments import Moments

METHODS: dict[str, Estimator] = {
    "likelihood": Estimator(),
    "linear": Linear(),
    "linear_unconstrained": Linear(),
    **LOG_METHODS,
    "moments": Moments(),
}
