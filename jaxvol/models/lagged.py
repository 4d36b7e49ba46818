"""The base class of the variance equations whose coefficients are lags of alpha, gamma and beta."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.models.base import Parameter, Params, Scalar
from jaxvol.models.variance import VarianceModel

# The search keeps a variance intercept this far above zero, as a share of the sample variance.
OMEGA_MARGIN = 1e-12
_LETTERS = ("alpha", "gamma", "beta")

# A coefficient smaller than this counts as zero.
NO_EFFECT = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class LaggedModel(VarianceModel):
    """A variance equation with ``p`` shock lags, ``o`` asymmetry lags and ``q`` level lags.

    Their coefficients are ``alpha[i]``, ``gamma[k]`` and ``beta[j]``. The methods here take one of
    those three words as ``letter``. A subclass declares the three orders as fields.
    """

    if TYPE_CHECKING:

        @property
        def p(self) -> int: ...
        @property
        def o(self) -> int: ...
        @property
        def q(self) -> int: ...

    # Whether the first gamma can carry the shocks' effect with no alpha beside it.
    gamma_stands_alone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for order in ("p", "o", "q"):
            self._set(order, checks.integer(order, getattr(self, order), 0, checks.MAX_LAG))
        if self.p + self.o == 0:
            raise InputError(
                f"{self!r} has no shock term, so its variance never moves. Set p >= 1."
            )

    @property
    def lags(self) -> tuple[int, int]:
        return max(self.p, self.o), self.q

    def names(self, letter: str) -> list[str]:
        """List the names of one letter's coefficients, such as ``alpha[1]`` and ``alpha[2]``.

        :meta private:
        """
        order = {"alpha": self.p, "gamma": self.o, "beta": self.q}[letter]
        return [f"{letter}[{lag}]" for lag in range(1, order + 1)]

    def block(
        self, letter: str, lower: float = -math.inf, upper: float = math.inf
    ) -> list[Parameter]:
        """Declare one letter's coefficients as parameters with a common range.

        :meta private:
        """
        return [Parameter(name, lower, upper) for name in self.names(letter)]

    def total(self, params: Params, letter: str) -> Scalar:
        """Sum one letter's coefficients. The sum is zero if it has none.

        :meta private:
        """
        return sum(params[name] for name in self.names(letter))

    def weighted(self, params: Params, letter: str, lagged: Sequence[Array]) -> Scalar:
        """Sum one letter's coefficients, each times its value in ``lagged``, newest first.

        :meta private:
        """
        return sum(params[name] * x for name, x in zip(self.names(letter), lagged, strict=False))

    def padded(self, params: Params, letter: str, size: int) -> Array:
        """Stack one letter's coefficients, followed by zeros, in an array of shape (size,).

        :meta private:
        """
        values = [params[name] for name in self.names(letter)]
        return jnp.pad(jnp.array(values, float), (0, size - len(values)))

    def spread(self, totals: Sequence[Mapping[str, Scalar]]) -> list[dict[str, Scalar]]:
        """Turn starting points that give one total for each letter into ones for every lag.

        With several lags, a higher order starts from the lower one that it nests, from even
        shares, and from its last lag, since each of these can be a maximum of its own. Only the
        first few of ``totals`` get the last two forms, so list the likeliest first.

        :meta private:
        """

        starts = [self._spread_over_lags(start, "first") for start in totals]
        if max(self.p, self.o, self.q) > 1:
            starts += [self._spread_over_lags(start, "even") for start in totals[:3]]
        if self.q > 1:
            starts += [self._spread_over_lags(start, "last beta") for start in totals[:2]]
        return starts

    def _spread_over_lags(
        self, totals: Mapping[str, Scalar], rule: Literal["first", "even", "last beta"]
    ) -> dict[str, Scalar]:
        """Divide each letter's total among its lags, and keep the other entries as they are.

        ``"first"`` gives all of it to the first lag, and ``"even"`` the same to each lag.
        ``"last beta"`` gives all of beta to its last lag, and divides the other letters evenly.
        """
        start = {name: value for name, value in totals.items() if name not in _LETTERS}
        for letter in _LETTERS:
            chosen = names = self.names(letter)
            if rule == "first":
                chosen = names[:1]
            elif rule == "last beta" and letter == "beta":
                chosen = names[-1:]
            start |= {n: totals[letter] / len(chosen) if n in chosen else 0.0 for n in names}
        return start

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # A batch asks for each of its series, and nearly all have this answer.
        if abs(params.get("alpha[1]", 0.0)) >= NO_EFFECT:
            return ()
        # With no shock term the level is a fixed path, and beta only shapes its start.
        drivers = self.names("alpha") + (self.names("gamma") if self.gamma_stands_alone else [])
        drivers += [name for name in params if name.startswith("variance[")]
        silent = all(abs(params[name]) < NO_EFFECT for name in drivers)
        return tuple(self.names("beta")) if silent else ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        # Only omega / (1 − Σ beta) is known.
        return ("omega",) if set(unidentified) & set(self.names("beta")) else ()
