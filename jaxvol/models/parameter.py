"""The declaration of a parameter, and the types in which parameters' values are passed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from jax import Array

from jaxvol.errors import InputError

# The value of each parameter by name, as an array of shape ().
Params = Mapping[str, Array]
Scalar = Array | float


@dataclass(frozen=True)
class Parameter:
    """The name, range and units of one parameter of a model or a distribution.

    Parameters
    ----------
    name : str
        Its key in the ``params`` that a model's methods receive, and its label in results.
    lower, upper : float, default -inf and inf
        The ends of its range. If it has ``units``, each end must be zero or infinite.
    units : float, default 0.0
        The power of the data's unit that it carries: 2 for a variance, 1 for a mean.
    margin : float, default 0.0
        How far inside its range the search stays, for data of unit variance. Use it where the
        likelihood is undefined at the very end.
    reciprocal : bool, default False
        Whether to search over one over the parameter, as suits degrees of freedom. ``lower`` must
        then be positive.
    loose : float, default 0.1
        The standard error, for data of unit variance, from which a maximum counts as weakly
        determined, so that the search looks for a rival. The default suits a coefficient between
        0 and 1.

    Raises
    ------
    InputError
        If the range is empty or does not suit ``units`` or ``reciprocal``, or if ``loose`` is not
        positive.

    Examples
    --------
    The intercept of a variance equation is positive, and is measured in squared units:

    >>> import jaxvol as jv
    >>> omega = jv.Parameter("omega", lower=0.0, units=2, margin=1e-12)
    >>> omega.name, omega.lower, omega.upper
    ('omega', 0.0, inf)
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    units: float = 0.0
    margin: float = 0.0
    reciprocal: bool = False
    loose: float = 0.1

    def __post_init__(self) -> None:
        if not self.lower < self.upper or (self.reciprocal and self.lower <= 0):
            raise InputError(
                f"Parameter {self.name!r} needs lower < upper, and lower > 0 if it is reciprocal; "
                f"got {self.lower} and {self.upper}."
            )
        if not self.loose > 0:
            raise InputError(f"Parameter {self.name!r} needs loose > 0; got {self.loose}.")
        if self.units and any(0 < abs(end) < math.inf for end in (self.lower, self.upper)):
            raise InputError(
                f"Parameter {self.name!r} changes with the data's units, so its range can only "
                "end at 0 or infinity. Pass other limits to fit as bounds=."
            )
