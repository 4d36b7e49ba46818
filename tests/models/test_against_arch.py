"""Likelihoods at given parameters equal those of arch."""

import numpy as np
import pytest
from arch import univariate as peer

import jaxvol as jv
from tests.support import dax

pytestmark = pytest.mark.usefixtures("float64")

DISTRIBUTIONS = {
    "normal": (peer.Normal, []),
    "t": (peer.StudentsT, [6.5]),
    "skewt": (peer.SkewStudent, [6.5, -0.3]),
    "ged": (peer.GeneralizedError, [1.4]),
}
EQUATIONS = {
    "ARCH(1)": (jv.ARCH, (1,), peer.ARCH(1), [2.0, 0.4]),
    "ARCH(3)": (jv.ARCH, (3,), peer.ARCH(3), [1.0, 0.2, 0.3, 0.1]),
    "GARCH": (jv.GARCH, (1, 1), peer.GARCH(), [0.04, 0.09, 0.89]),
    "GARCH(2,3)": (jv.GARCH, (2, 3), peer.GARCH(2, 0, 3), [0.05, 0.04, 0.08, 0.5, 0.1, 0.25]),
    "IGARCH": (jv.IGARCH, (1, 1), peer.GARCH(), [0.02, 0.1, 0.9]),
    "GJR": (jv.GJR, (1, 1, 1), peer.GARCH(1, 1, 1), [0.04, 0.09, -0.05, 0.89]),
    "GJR(1,2,2)": (jv.GJR, (1, 2, 2), peer.GARCH(1, 2, 2), [0.04, 0.03, 0.05, 0.07, 0.5, 0.38]),
    "GJR(0,1,1)": (jv.GJR, (0, 1, 1), peer.GARCH(0, 1, 1), [0.04, 0.15, 0.9]),
    "EGARCH": (jv.EGARCH, (1, 1, 1), peer.EGARCH(1, 1, 1), [0.02, 0.13, -0.08, 0.98]),
    "EGARCH(2,1,2)": (
        jv.EGARCH,
        (2, 1, 2),
        peer.EGARCH(2, 1, 2),
        [0.03, 0.05, 0.1, -0.1, 0.7, 0.27],
    ),
    "EGARCH(1,0,0)": (jv.EGARCH, (1, 0, 0), peer.EGARCH(1, 0, 0), [1.2, 0.3]),
    "APARCH": (jv.APARCH, (1, 1, 1), peer.APARCH(), [0.03, 0.07, 0.6, 0.91, 1.3]),
    "APARCH(3,2,1)": (
        *(jv.APARCH, (3, 2, 1), peer.APARCH(3, 2, 1)),
        [0.03, 0.03, 0.02, 0.04, 0.6, -0.2, 0.9, 0.8],
    ),
    "APARCH(1,0,2)": (jv.APARCH, (1, 0, 2), peer.APARCH(1, 0, 2), [0.05, 0.07, 0.5, 0.38, 2.6]),
}


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("equation", EQUATIONS)
def test_every_equation_and_distribution(equation, distribution):
    (kind, orders, process, values), (their_distribution, shape) = (
        EQUATIONS[equation],
        DISTRIBUTIONS[distribution],
    )
    params = [0.05, *values, *shape]
    theirs = peer.ConstantMean(dax(), volatility=process, distribution=their_distribution()).fix(
        params
    )
    model = kind(*orders, dist=distribution)
    assert model.parameter_names == tuple(theirs.params.index)
    assert jv.loglik(model, params, dax()) == pytest.approx(theirs.loglikelihood, rel=1e-9)


def test_zero_mean():
    theirs = peer.ZeroMean(dax(), volatility=peer.GARCH()).fix([0.04, 0.09, 0.89])
    ours = jv.loglik(jv.GARCH(mean="zero"), [0.04, 0.09, 0.89], dax())
    assert ours == pytest.approx(theirs.loglikelihood, rel=1e-9)


@pytest.mark.parametrize("constant", [True, False])
def test_autoregression_with_regressors(constant):
    x = np.random.default_rng(0).standard_normal((len(dax()), 2)) + 1
    params = [0.05] * constant + [0.1, -0.05, 0.2, -0.1, 0.04, 0.09, 0.89]
    model = peer.ARX(dax().to_numpy(), x, lags=[1, 5], constant=constant, volatility=peer.GARCH())
    ours = jv.loglik(jv.GARCH(mean=jv.ARMA([1, 5], constant=constant)), params, dax(), mean_x=x)
    assert ours == pytest.approx(model.fix(params).loglikelihood, rel=1e-9)


@pytest.mark.parametrize("form", ["var", "vol", "log"])
def test_in_mean(form):
    params = [0.05, 0.1, -0.03, 0.04, 0.09, 0.89]
    theirs = peer.ARCHInMean(dax(), lags=1, volatility=peer.GARCH(), form=form).fix(params)
    ours = jv.loglik(jv.GARCH(mean=jv.ARMA(1, in_mean=form)), params, dax())
    assert ours == pytest.approx(theirs.loglikelihood, rel=1e-9)
