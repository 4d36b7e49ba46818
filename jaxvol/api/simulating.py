"""The function ``simulate``."""

from typing import TypedDict, Unpack, overload

import jax
import numpy as np

from jaxvol.array_types import DataLike, ParamsLike
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.filter.process import path_blocks, read_process, require_finite
from jaxvol.filter.shocks import require_alone
from jaxvol.filter.validation import refuse_unread
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.multi_simulation import MultiSimulation, simulate_together
from jaxvol.results.simulation import Simulation
from jaxvol.runtime.programs import to_numpy


class _SimulateKeywords(TypedDict, total=False):
    """The keyword arguments of ``simulate``, for its overloads."""

    seed: int | None
    shocks: DataLike | None
    reps: int | None
    burn: int | None
    mean_x: DataLike | None
    variance_x: DataLike | None
    dt: DataLike | None
    midas_x: DataLike | None


@overload
def simulate(
    model: Model, params: ParamsLike, nobs: int, **keywords: Unpack[_SimulateKeywords]
) -> Simulation: ...
@overload
def simulate(
    model: MultivariateModel, params: ParamsLike, nobs: int, **keywords: Unpack[_SimulateKeywords]
) -> MultiSimulation: ...
@explains_keywords
def simulate(
    model: Model | MultivariateModel,
    params: ParamsLike,
    nobs: int,
    *,
    seed: int | None = None,
    shocks: DataLike | None = None,
    reps: int | None = None,
    burn: int | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    midas_x: DataLike | None = None,
) -> Simulation | MultiSimulation:
    """Simulate a model at given parameters.

    Parameters
    ----------
    model : Model or multivariate model
        Such as ``GARCH(dist="t")``. If its ``presample`` is a number, that is the first variance.
        Otherwise the paths start at the long-run level.
    params : dict or array_like
        Every parameter by name, or a vector in order. For a multivariate model the names also say
        which series there are; a name without its series sets all of them, and ``"rho"`` takes the
        whole correlation matrix.
    nobs : int
        The length of each path.
    seed : int
        Path r depends on this and on r, and not on ``reps``. It is required without ``shocks``.
    shocks : array_like of shape (burn + nobs,) or (burn + nobs, paths), optional
        The standardised errors, in place of ``seed`` and ``reps``. A multivariate model takes
        uncorrelated ones, and ``GARCHDiffusion`` those of the returns and then of each substep of
        the variance, along a second axis before that of the paths.
    reps : int, optional
        The number of paths, one a column. By default there is one, as a vector.
    burn : int, optional
        How many steps to discard first: by default 500, or none if ``presample`` is a number.
        ``LogARCH`` and the multivariate log models add ten for each lag that they reach back. The
        correlations of a CCC or DCC run for at least 500 whatever the margins' ``presample``.
    mean_x, variance_x : array_like, optional
        Regressors with ``nobs`` rows, shared by all paths.
    dt : array_like or float, optional
        The time gaps, for a model in continuous time.
    midas_x : array_like, optional
        The long-run driver of a ``GARCHMIDAS``. Its dates, or a regressor's, give the calendar
        periods. Without dates a week has 5 rows, a month 21, a quarter 63 and a year 252.

    Returns
    -------
    Simulation or MultiSimulation
        The returns and their conditional variances. A multivariate model gives a
        ``MultiSimulation``.

    Raises
    ------
    InputError
        If the parameters are outside the model's space, or a variance turns negative or overflows.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> one = jv.simulate(jv.GARCH(), params, 500, seed=0)
    >>> one.returns[:3].round(3).tolist()
    [-0.166, 0.405, 0.034]

    More paths leave the first as it was:

    >>> many = jv.simulate(jv.GARCH(), params, 500, seed=0, reps=40)
    >>> many.returns.shape
    (500, 40)
    >>> many.returns[:3, 0].round(3).tolist()
    [-0.166, 0.405, 0.034]

    With shocks of your own, follow the variance after a fall of three standard deviations:

    >>> fall = jv.simulate(jv.GARCH(), params, 3, shocks=[-3, 0, 0], burn=0)
    >>> fall.variance.round(2).tolist()
    [1.0, 1.8, 1.54]
    """
    count = 1 if reps is None else checks.integer("reps", reps, 1, checks.MAX_REPLICATIONS)
    nobs = checks.integer("nobs", nobs, 1)
    checks.fits_in_memory("This simulation", 16 * nobs * count, "Lower nobs or reps.")
    if shocks is not None:
        require_alone(seed=seed, reps=reps)
        seed = 0
    data, seed = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}, checks.seed(seed)
    if isinstance(model, MultivariateModel):
        refuse_unread(model, midas_x=midas_x)
        return simulate_together(model, params, nobs, seed, reps, burn, data, shocks)
    process = read_process(model, params, nobs, seed, burn, data | {"midas_x": midas_x})
    if shocks is not None:
        return Simulation(model, *to_numpy(process.driven_by(shocks)))
    whole = None
    for columns, paths in path_blocks(process, count):
        require_finite(np.asarray(paths.y), np.asarray(paths.variance), process.model)
        whole = whole or jax.tree.map(lambda _: np.empty((nobs, count)), paths)
        for table, block in zip(jax.tree.leaves(whole), jax.tree.leaves(paths), strict=True):
            table[:, columns] = block
    return Simulation(model, *jax.tree.map(lambda x: x[:, 0] if reps is None else x, whole))
