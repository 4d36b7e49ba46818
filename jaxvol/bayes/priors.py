"""Check the argument ``priors``, and record each prior as a function that can be compiled."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data import named_values
from jaxvol.errors import InputError, shown, suggest
from jaxvol.runtime.capture import Captured

# By parameter name: a numpyro distribution, or a function of the named parameters that returns one.
PriorsLike = Mapping[str, object]


@dataclass(frozen=True)
class Prior:
    """One parameter's prior, which may depend on the other parameters.

    Attributes
    ----------
    key
        Identifies what ``function`` computes. Priors with equal keys share compiled code.
    function
        Takes all the parameters in the user's units, of shape (k,), and returns the log density
        and the lower and upper ends of the support.
    depends_on
        The indices of the other parameters that it reads.
    support
        The ends of the support. If they depend on other parameters, these are their values at an
        arbitrary point, and only say which ends are finite.
    """

    key: Hashable
    function: Callable[[Array], Sequence[Array]] = field(compare=False)
    depends_on: tuple[int, ...]
    support: tuple[float, float]


def read_priors(given: object, names: Sequence[str]) -> dict[int, Prior]:
    """Return the user's priors by their parameters' indices, recorded in the current precision."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"priors must map names to numpyro distributions; got {shown(given)}.")
    return {
        names.index(name): _read_prior(name, item, names)
        for name, item in named_values.by_name("priors", given, names, shared=True).items()
    }


class _WatchedParams(Mapping[str, Array]):
    """The parameters by name, which notes in ``read`` the index of each one that is looked up."""

    def __init__(self, names: Sequence[str], theta: Array) -> None:
        self._names, self._theta = names, theta
        self.read: set[int] = set()

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(name)
        self.read.add(self._names.index(name))
        return self._theta[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _read_prior(name: str, given: object, names: Sequence[str]) -> Prior:
    """Trace the distribution or function ``given`` for one parameter, and note what it reads."""
    from numpyro.distributions import Distribution

    subject, index = f"priors[{name!r}]", names.index(name)
    depends_on: set[int] = set()

    def evaluate(theta: Array) -> list[Array]:
        params, distribution = _WatchedParams(names, theta), given
        # A distribution and its class are callable too.
        if callable(given) and not isinstance(given, Distribution | type):
            distribution = given(params)
        depends_on.update(params.read)
        if not isinstance(distribution, Distribution):
            raise InputError(
                f"{subject} must be a numpyro distribution, or a function of the other parameters "
                f"that returns one; got {shown(distribution)}."
            )
        if distribution.is_discrete or distribution.shape():
            raise InputError(f"{subject} must be the continuous distribution of one number.")
        lower = getattr(distribution.support, "lower_bound", -np.inf)
        upper = getattr(distribution.support, "upper_bound", np.inf)
        return [jnp.asarray(x, float) for x in (distribution.log_prob(theta[index]), lower, upper)]

    arbitrary_theta = np.linspace(0.11, 0.23, len(names))
    try:
        function = Captured(evaluate, arbitrary_theta)
    except KeyError as error:
        raise InputError(
            f"{subject} reads the unknown parameter {error}. {suggest(error.args[0], names)}"
        ) from None
    except TypeError as error:
        raise InputError(
            f"{subject} must compute a distribution from a dict of parameters, with arithmetic "
            f"and jax.numpy only. It raised: {str(error).splitlines()[0]}"
        ) from error
    _, lower, upper = map(float, function(arbitrary_theta))
    return Prior(function.key, function, tuple(sorted(depends_on)), (lower, upper))
