"""``sample_path``: a model's simulator, as a function that JAX can transform."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import DataLike, ParamsLike, PyTree
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.series import Row
from jaxvol.errors import InputError, shown
from jaxvol.filter import sample_paths
from jaxvol.filter.isolation import with_failures_isolated
from jaxvol.filter.problem import Problem
from jaxvol.filter.shocks import require_shape, shape_of_step, with_burn_in
from jaxvol.models.base import Model, with_constants
from jaxvol.models.derivatives import by_forward_mode, has_open_loop
from jaxvol.pure.traced_arguments import as_array, named, read_design, read_params, validity
from jaxvol.runtime.devices import is_tracing
from jaxvol.runtime.programs import Program
from jaxvol.runtime.xla import Effort


class SamplePath(NamedTuple):
    """One path's observations and their conditional variances, each of shape (nobs,)."""

    returns: Array
    variance: Array


class RealizedPath(NamedTuple):
    """A ``SamplePath`` with the realized variances that were drawn with it, of shape (nobs,)."""

    returns: Array
    variance: Array
    realized: Array


@explains_keywords
def sample_path(
    model: Model,
    params: ParamsLike,
    nobs: int,
    *,
    key: Array | None = None,
    shocks: DataLike | None = None,
    burn: int | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    midas_x: DataLike | None = None,
) -> SamplePath | RealizedPath:
    """Simulate one path from a key or from given shocks, as a function that JAX can transform.

    With the key or the shocks held, the path is a smooth function of the parameters. So the mean
    of its derivatives over many keys is the derivative of its mean. Only names and shapes are
    checked, and parameters that make a variance negative give NaN.

    Parameters
    ----------
    model : Model
        Such as ``GARCH(dist="t")``. The path starts at the long-run level, or at a ``presample``
        that is a number.
    params : dict or array_like
        Every parameter, as in ``loglik``.
    nobs : int
        The length of the path. It cannot be traced.
    key : jax.Array, optional
        A key from ``jax.random.key``, from which to draw the model's errors. Derivatives then reach
        the shape of their distribution too. Use ``jax.vmap`` over keys for several paths.
    shocks : array_like of shape (burn + nobs,), optional
        The standardised errors, in place of ``key``. ``GARCHDiffusion`` takes one column for the
        returns, and then one for each substep of the variance.
    burn : int, optional
        How many steps to discard first, with the default of ``simulate``. It cannot be traced.
    mean_x, variance_x, dt, midas_x : array_like, optional
        As in ``simulate``, with ``nobs`` rows.

    Returns
    -------
    SamplePath
        A named tuple of ``returns`` and ``variance``, each of shape (nobs,) and in the caller's
        precision.

    Raises
    ------
    InputError
        Unless just one of ``key`` and ``shocks`` is given; if a parameter is missing or unknown or
        an argument has the wrong shape; or if a derivative is taken that would be wrong.

    Examples
    --------
    >>> import jaxvol as jv
    >>> import jax
    >>> model = jv.GARCH(mean="zero", presample=1.0)
    >>> params = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> path = jv.sample_path(model, params, 3, shocks=[-3.0, 0.0, 1.0])
    >>> [round(variance, 2) for variance in path.variance.tolist()]
    [1.0, 1.8, 1.54]

    The expected variance after 50 steps is near omega / (1 − alpha − beta), whose slope is 10:

    >>> def expected_variance(params):
    ...     keys = jax.random.split(jax.random.key(0), 5000)
    ...     paths = jax.vmap(lambda key: jv.sample_path(model, params, 50, key=key))(keys)
    ...     return paths.variance[:, -1].mean()
    >>> round(float(jax.grad(expected_variance)(params)["omega"]))
    10
    """
    nobs = checks.integer("nobs", nobs, 1)
    problem, rows = read_design(model, nobs, mean_x, variance_x, dt, midas_x)
    burn = model.default_burn if burn is None else checks.integer("burn", burn, 0)
    checks.fits_in_memory("One path", 64 * (nobs + burn), "Lower nobs or burn.")
    if (key is None) == (shocks is None):
        raise InputError("Give either key, such as jax.random.key(0), or shocks, and not both.")
    given = None if shocks is None else as_array("shocks", shocks)
    if given is None:
        _require_key(key)
    else:
        step, counted = shape_of_step(problem), with_burn_in(burn, nobs)
        require_shape(given.shape, burn + nobs, step, counted, several=False)
    run = Program(_path, static=3, effort=Effort.SOME)
    return run(problem, burn, is_tracing(), read_params(problem, params), rows, key, given)


def _require_key(key: object) -> None:
    """Refuse anything but one key of JAX's default generator, in its new form or its old."""
    form = getattr(key, "shape", None), str(getattr(key, "dtype", ""))
    if form not in [((), "key<fry>"), ((2,), "uint32")]:
        raise InputError(
            f"key must be one key of JAX's default kind, from jax.random.key; got {shown(key)}. "
            "Use jax.vmap for many."
        )


def _path(
    problem: Problem,
    burn: int,
    traced: bool,
    params: PyTree,
    rows: Row,
    key: Array | None,
    shocks: Array | None,
) -> SamplePath | RealizedPath:
    """Return the result of ``sample_path``, from the result of ``read_params`` and checked rows.

    If the call is ``traced``, a path that overflows is kept from spoiling others' derivatives.
    """
    model = problem.model
    kind = RealizedPath if model.uses_realized else SamplePath

    def path(params: PyTree, rows: Row, key: Array | None, shocks: Array | None) -> Array:
        params = with_constants(model, named(problem, params))
        state, longer = sample_paths.start(model, params, rows, burn)
        if shocks is not None:
            noise = model.noise_from_shocks(params, shocks)
        else:
            noise = model.smooth_noise(params, cast(Array, key), len(longer.y))
        y, variance, beside = sample_paths.path_from_noise(model, params, state, longer, noise)
        realized = [beside["realized"]] if model.uses_realized else []
        return jnp.stack([y, variance, *realized])[:, burn:] * validity(rows)

    arguments, once = (params, rows, key, shocks), jax.jit(path)
    if not traced:
        return kind(*path(*arguments))
    run = (
        partial(by_forward_mode, once)
        if has_open_loop(once.trace(*arguments).jaxpr.jaxpr)
        else once
    )
    return kind(*with_failures_isolated(lambda *given: (run(*given), None), *arguments)[0])
