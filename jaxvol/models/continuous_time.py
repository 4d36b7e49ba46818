"""What the continuous-time models share: time gaps, and a drift in proportion to them."""

from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.models.base import Params, SampleStatistics, summarize_residuals


def gap_of(row: Row) -> Array:
    """Return the time gap of one row, or the gaps of stacked rows. Padding has a gap of zero."""
    assert row.dt is not None
    return row.dt


def drift_over(params: Params, dt: Array) -> Array:
    """Return the mean change over each gap in ``dt``, which is zero if ``params`` has no ``mu``."""
    return params.get("mu", 0.0) * dt


def summarize_increments(
    series: Series, span: Array, *, has_drift: bool
) -> tuple[SampleStatistics, Array]:
    """Compute the sample statistics of a series of increments, after taking out their drift.

    Parameters
    ----------
    series : Series
        The increments y, with their gaps.
    span : Array, shape ()
        The total time that the series covers.
    has_drift : bool
        Whether to estimate ``mu``, as the total change over the total time.

    Returns
    -------
    statistics : SampleStatistics
        The statistics of the residuals, with any ``mu`` in ``least_squares``.
    mean_gap : Array, shape ()
        A model sizes its parameters by powers of this, which makes the solver's coordinates
        independent of the unit of time.
    """
    y = series.rows.y
    least_squares = {"mu": y.sum() / span} if has_drift else {}
    resid = y - drift_over(least_squares, gap_of(series.rows))
    return summarize_residuals(series, resid, 0, least_squares), span / series.length
