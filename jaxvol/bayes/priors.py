"""The user's priors, from what ``priors=`` accepts."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data import named_values
from jaxvol.errors import InputError, shown, suggest
from jaxvol.runtime.capture import Captured


@dataclass(frozen=True)
class Prior:
    """One parameter's prior, as a function of the vector of all parameters in the user's units.

    Attributes:
        key: What the function computes: equal keys share compiled code.
        function: Gives the log density and the two ends of the support.
        needs: The positions of the other parameters that it reads.
        ends: The ends of the support, at an arbitrary point if it reads any.
    """

    key: Hashable
    function: Callable[[Array], Sequence[Array]] = field(compare=False)
    needs: tuple[int, ...]
    ends: tuple[float, float]


def read_priors(given: Any, names: Sequence[str]) -> dict[int, Prior]:
    """The priors by the position of their parameter, in the current precision."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"priors must map names to numpyro distributions; got {shown(given)}.")
    return {
        names.index(name): _captured(name, item, names)
        for name, item in named_values.by_name("priors", given, names).items()
    }


class _Reader(Mapping[str, Any]):
    """The parameters by name, with a record of which are read."""

    def __init__(self, names: Sequence[str], theta: Any) -> None:
        self._names, self._theta = names, theta
        self.read: set[int] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        self.read.add(self._names.index(name))
        return self._theta[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _captured(name: str, item: Any, names: Sequence[str]) -> Prior:
    from numpyro.distributions import Distribution

    subject, index = f"priors[{name!r}]", names.index(name)
    needs: set[int] = set()
    is_function = callable(item) and not isinstance(item, Distribution | type)

    def evaluate(theta: Array) -> list[Array]:
        reader = _Reader(names, theta)
        law = item(reader) if is_function else item
        needs.update(reader.read)
        if not isinstance(law, Distribution):
            raise InputError(
                f"{subject} must be a numpyro distribution, or a function of the other parameters "
                f"that returns one; got {shown(law)}."
            )
        if law.is_discrete or law.shape():
            raise InputError(f"{subject} must be the continuous law of one number.")
        lower = getattr(law.support, "lower_bound", -np.inf)
        upper = getattr(law.support, "upper_bound", np.inf)
        return [jnp.asarray(x, float) for x in (law.log_prob(theta[index]), lower, upper)]

    anywhere = np.linspace(0.11, 0.23, len(names))
    try:
        function = Captured(evaluate, anywhere)
    except KeyError as error:
        raise InputError(
            f"{subject} reads the unknown parameter {error}. {suggest(error.args[0], names)}"
        ) from None
    except TypeError as error:
        raise InputError(
            f"{subject} must compute a distribution from a dict of parameters, with arithmetic "
            f"and jax.numpy only. It raised: {str(error).splitlines()[0]}"
        ) from error
    _, lower, upper = map(float, function(anywhere))
    return Prior(function.key, function, tuple(sorted(needs)), (lower, upper))
