"""What the equations with alpha, gamma and beta lags have in common."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.models.base import Parameter, Params, Scalar
from jaxvol.models.variance import VarianceModel

# The search keeps a variance intercept this far above zero, as a share of the sample variance.
OMEGA_MARGIN = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class LaggedModel(VarianceModel):
    """A variance equation with ``p`` shock lags, ``o`` asymmetry lags and ``q`` level lags."""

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
        """The names of the ``"alpha"``, ``"gamma"`` or ``"beta"`` coefficients."""
        order = {"alpha": self.p, "gamma": self.o, "beta": self.q}[letter]
        return [f"{letter}[{lag}]" for lag in range(1, order + 1)]

    def block(
        self, letter: str, lower: float = -math.inf, upper: float = math.inf
    ) -> list[Parameter]:
        """One letter's coefficients, as parameters with a common range."""
        return [Parameter(name, lower, upper) for name in self.names(letter)]

    def total(self, params: Params, letter: str) -> Scalar:
        """The sum of one letter's coefficients."""
        return sum(params[name] for name in self.names(letter))

    def weighted(self, params: Params, letter: str, lagged: Sequence[Array]) -> Scalar:
        """The sum of one letter's coefficients, each times its lagged value."""
        return sum(params[name] * x for name, x in zip(self.names(letter), lagged, strict=False))

    def padded(self, params: Params, letter: str, size: int) -> Array:
        """One letter's coefficients as a vector of this size."""
        values = [params[name] for name in self.names(letter)]
        return jnp.pad(jnp.array(values, float), (0, size - len(values)))

    def spread(self, totals: Sequence[Mapping[str, Scalar]]) -> list[dict[str, Scalar]]:
        """Starting points from totals by letter.

        With several lags, a higher order starts from the lower one that it nests, from even
        shares, and from its last lag, since each of these can be a maximum of its own.
        """

        def share(start: Mapping[str, Scalar], place: int | None) -> dict[str, Scalar]:
            shared = {k: v for k, v in start.items() if k not in ("alpha", "gamma", "beta")}
            for letter in ("alpha", "gamma", "beta"):
                names = self.names(letter)
                chosen = names if place is None or not names else [names[place]]
                if letter != "beta" and place == -1:
                    chosen = names
                shared |= {n: start[letter] / len(chosen) if n in chosen else 0.0 for n in names}
            return shared

        starts = [share(start, 0) for start in totals]
        if max(self.p, self.o, self.q) > 1:
            starts += [share(start, None) for start in totals[:3]]
        if self.q > 1:
            starts += [share(start, -1) for start in totals[:2]]
        return starts

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # With no shock term the level is a fixed path, and beta only shapes its start.
        drivers = self.names("alpha") + (self.names("gamma") if self.gamma_stands_alone else [])
        drivers += [name for name in params if name.startswith("variance[")]
        silent = all(abs(params[name]) < 1e-12 for name in drivers)
        return tuple(self.names("beta")) if silent else ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        # Only omega / (1 − Σ beta) is known.
        return ("omega",) if set(unidentified) & set(self.names("beta")) else ()
