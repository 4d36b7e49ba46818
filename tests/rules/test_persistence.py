"""A family's formula for its persistence is the slope of its own step, under any distribution."""

from dataclasses import replace

import jax.numpy as jnp
import pytest

import jaxvol as jv
from jaxvol.models.base import with_constants
from jaxvol.models.theory import expected_level
from tests.rules.everything import UNIVARIATE, name

# LogARCH's step takes past shocks and no levels, so it has no slope of this kind.
EQUATIONS = [m for m in UNIVARIATE if isinstance(m, jv.VarianceModel) and type(m) is not jv.LogARCH]
SHAPES = {"normal": {}, "skewt": {"eta": 6.0, "lambda": -0.3}}


@pytest.mark.parametrize("dist", SHAPES)
@pytest.mark.parametrize("model", EQUATIONS, ids=name)
def test_it_equals_quadrature_over_the_step(model, dist, float64):
    if isinstance(model, jv.BetaTEGARCH):
        model, shape = replace(model, leverage=True, skew=dist == "skewt"), {"nu": 6.0, "xi": 0.8}
    else:
        model, shape = replace(model, dist=dist), SHAPES[dist]
    start = {**model.starts(jnp.asarray(4.0))[0], **shape}
    params = with_constants(model, {key: jnp.asarray(x, float) for key, x in start.items()})
    slope = float(expected_level.persistence(model, params))
    # Both sides integrate on the same nodes, so they differ only by rounding.
    assert float(model.persistence(params)) == pytest.approx(slope, rel=1e-9)
