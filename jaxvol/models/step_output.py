"""The two things that one step of a model's filter returns: a state and an output."""

from typing import Any, NamedTuple

from jax import Array

# What a model carries from one observation to the next. Each model defines its own, as a named
# tuple whose fields are pytrees of floats.
State = Any


class Output(NamedTuple):
    """What ``Model.observe`` reports about one observation, given all earlier ones.

    Each field has shape ().

    Parameters
    ----------
    loglik : Array
        The log of the observation's conditional density, without its weight.
    resid : Array
        The observation less its conditional mean.
    variance : Array
        Its conditional variance.

    Examples
    --------
    An observation of 1 from a normal distribution with mean 0 and variance 4:

    >>> import jaxvol as jv
    >>> import jax.numpy as jnp
    >>> from jax.scipy.stats import norm
    >>> y, variance = jnp.array(1.0), jnp.array(4.0)
    >>> output = jv.Output(norm.logpdf(y, scale=jnp.sqrt(variance)), y, variance)
    >>> round(float(output.loglik), 3)
    -1.737
    """

    loglik: Array
    resid: Array
    variance: Array
