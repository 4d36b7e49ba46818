"""Pure functions of a model, for ``jax.jit``, ``vmap`` and ``grad``.

Unlike ``fit`` and ``simulate``, they compute in the caller's precision and return plain arrays.
Their arguments may be traced, so a failure is a NaN in the result and not an error.

    filtering           ``loglik`` and ``filter_path``, which run the filter along data
    paths               ``sample_path``, which runs the simulator
    estimation          ``estimate``, with derivatives from the first-order conditions
    traced_arguments    reads their parameters and data, which may be traced
"""

from jaxvol.pure.estimation import estimate
from jaxvol.pure.filtering import loglik

__all__ = ["estimate", "loglik"]
