"""Standard normal draws that equal ``jax.random.normal``'s to rounding, and take less time.

Both invert the distribution function at the same uniform numbers. JAX's inverse calls the C library
once for each number, whereas this one is plain arithmetic.

References
----------
Wichura, M. J. (1988). Algorithm AS 241: The percentage points of the normal distribution.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.elementary import log

# The numerator and denominator of each of Wichura's three ratios, from the highest power down.
_CENTRE = (
    (
        *(2509.0809287301227, 33430.57558358813, 67265.7709270087),
        *(45921.95393154987, 13731.69376550946, 1971.5909503065513),
        *(133.14166789178438, 3.3871328727963665),
    ),
    (
        *(5226.495278852854, 28729.085735721943, 39307.89580009271),
        *(21213.794301586597, 5394.196021424751, 687.1870074920579),
        *(42.31333070160091, 1.0),
    ),
)
_TAIL = (
    (
        *(0.0007745450142783414, 0.022723844989269184, 0.2417807251774506),
        *(1.2704582524523684, 3.6478483247632045, 5.769497221460691),
        *(4.630337846156546, 1.4234371107496835),
    ),
    (
        *(1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457),
        *(0.14810397642748008, 0.6897673349851, 1.6763848301838038),
        *(2.053191626637759, 1.0),
    ),
)
_FAR_TAIL = (
    (
        *(2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784),
        *(0.026532189526576124, 0.29656057182850487, 1.7848265399172913),
        *(5.463784911164114, 6.657904643501103),
    ),
    (
        *(2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05),
        *(0.0007868691311456133, 0.014875361290850615, 0.1369298809227358),
        *(0.599832206555888, 1.0),
    ),
)


def normal(key: Array, size: int) -> Array:
    """Draw independent standard normal numbers, of shape (size,)."""
    if jnp.result_type(float) != jnp.float64:
        return jax.random.normal(key, (size,))
    return quantile(jax.random.uniform(key, (size,), minval=np.nextafter(-1.0, 0.0), maxval=1.0))


def quantile(u: Array) -> Array:
    """Return the normal quantile of (1 + u) / 2, for each float64 u between −1 and 1."""
    # The tail's probability is (1 − |u|) / 2. JAX's inverse rounds the square first, and the
    # minimum keeps the compiler from skipping that rounding here.
    depth = jnp.sqrt(-log((1 - jnp.minimum(u * u, 1.0)) / (2 + 2 * jnp.abs(u))))
    central = jnp.abs(u) <= 0.85
    numerator, denominator = (
        jnp.where(
            central,
            _polynomial(centre, 0.180625 - u * u / 4),
            jnp.where(depth <= 5, _polynomial(tail, depth - 1.6), _polynomial(far, depth - 5)),
        )
        for centre, tail, far in zip(_CENTRE, _TAIL, _FAR_TAIL, strict=True)
    )
    return jnp.where(central, u / 2, jnp.sign(u)) * numerator / denominator


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
