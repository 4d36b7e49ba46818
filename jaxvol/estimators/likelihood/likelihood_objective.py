"""The likelihood of a batch of series, as an objective for the solver."""

from jax import Array

from jaxvol.data.series import Series


def with_unit_weights(batch: Series) -> tuple[Series, Array | float]:
    """Weights of mean one, so that their size affects no tolerance, and the mean they had."""
    if batch.rows.weight is None:
        return batch, 1.0
    mean = batch.rows.weight.sum(axis=1) / batch.length
    return Series(batch.rows._replace(weight=batch.rows.weight / mean[:, None]), batch.length), mean
