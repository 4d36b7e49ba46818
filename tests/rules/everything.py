"""Every public model, found by its type, so that one added later is held to the rules too."""

import inspect
import warnings
from functools import cache

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.models.multivariate import CorrelationModel, MultivariateModel


def public(base):
    """The public classes of this kind that are not only there to be subclassed."""
    kinds = (getattr(jv, name) for name in jv.__all__)
    return [
        k for k in kinds if inspect.isclass(k) and issubclass(k, base) and not inspect.isabstract(k)
    ]


# The default periods of GARCH-MIDAS would leave too few of them in 700 rows. With many lags,
# the long-run variance of FIGARCH lies in paths too rare for a simulation to check it.
OPTIONS = {jv.GARCHMIDAS: {"lags": 6, "period": 10}, jv.FIGARCH: {"truncation": 20}}
UNIVARIATE = [kind(**OPTIONS.get(kind, {})) for kind in public(jv.Model)]
MULTIVARIATE = [
    kind(jv.GARCH()) if issubclass(kind, CorrelationModel) else kind()
    for kind in public(MultivariateModel)
]
MULTIVARIATE += [jv.DCC(jv.GARCH(), dist="t", asymmetric=True)]


def name(model):
    return type(model).__name__


@cache
def table():
    """Three correlated series of 700 rows, with plain clustering and leverage."""
    paths = jv.simulate(jv.GJR(), [0.0, 0.1, 0.12, 0.08, 0.78], 700, reps=3, seed=1).returns
    return pd.DataFrame(paths @ [[1, 0.5, 0.2], [0, 1, 0.3], [0, 0, 1]], columns=list("abc"))


def data_for(model):
    return table() if isinstance(model, MultivariateModel) else table()["a"]


def gaps(model):
    return {"dt": 1} if getattr(model, "uses_dt", False) else {}


def realized_variance(y):
    """A noisy measure of each row's variance, in the units of y and with its labels."""
    smooth = (y**2).ewm(alpha=0.15).mean() + 0.2 * (y**2).iloc[:50].mean()
    noise = np.random.default_rng(0).lognormal(0, 0.4, 5000)[: len(y)]
    return smooth.mul(noise, axis=0)


def beside(model, y):
    """The keywords that a model needs with the returns y."""
    if getattr(model, "uses_realized", False):
        return {"realized": realized_variance(y)}
    return gaps(model)


@cache
def fitted(model):
    with warnings.catch_warnings(action="error"):
        return jv.fit(model, data_for(model), **beside(model, data_for(model)))
