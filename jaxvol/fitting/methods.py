"""The values of ``method=``."""

from jaxvol.fitting.estimator import Estimator, Linear
from jaxvol.fitting.log_estimators import LOG_METHODS
from jaxvol.fitting.moments import Moments

METHODS: dict[str, Estimator] = {
    "likelihood": Estimator(),
    "linear": Linear(),
    "linear_unconstrained": Linear(),
    **LOG_METHODS,
    "moments": Moments(),
}
