"""The two things that one step of a model's filter returns: a state and an output."""

from typing import Any, NamedTuple

from jax import Array

# What a model carries from one observation to the next. Each model defines its own, as a named
# tuple whose fields are pytrees of floats.
State = Any


class Output(NamedTuple):
    """What one step says of its observation."""

    loglik: Array
    resid: Array
    variance: Array
