"""The values of ``method=``."""

from jaxvol.fitting.estimator import Estimator, Linear

METHODS: dict[str, Estimator] = {
    "likelihood": Estimator(),
    "linear": Linear(),
    "linear_unconstrained": Linear(),
}
