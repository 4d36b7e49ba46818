"""Every public model, found by its type, so that one added later is held to the rules too."""

import inspect
import warnings
from functools import cache

import pandas as pd

import jaxvol as jv
from jaxvol.models.multivariate import CorrelationModel, MultivariateModel


def public(base):
    """The public classes of this kind that are not only there to be subclassed."""
    kinds = (getattr(jv, name) for name in jv.__all__)
    return [
        k for k in kinds if inspect.isclass(k) and issubclass(k, base) and not inspect.isabstract(k)
    ]


UNIVARIATE = [kind() for kind in public(jv.Model)]
MULTIVARIATE = [
    kind(jv.GARCH()) if issubclass(kind, CorrelationModel) else kind()
    for kind in public(MultivariateModel)
]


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


@cache
def fitted(model):
    with warnings.catch_warnings(action="error"):
        return jv.fit(model, data_for(model), **gaps(model))
