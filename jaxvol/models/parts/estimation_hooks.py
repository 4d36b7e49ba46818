"""The optional part of a model that guides its estimation."""

from collections.abc import Collection, Mapping
from typing import ClassVar

from jax import Array

from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.models.parameter import Params
from jaxvol.models.sample_statistics import SampleStatistics
from jaxvol.models.step_output import Output, State


class EstimationHooks:
    """The hooks that choose the estimator, steer the search and qualify the estimates.

    Maximum likelihood works with none of these, and each can be written alone, except that
    ``confounded`` adds to ``unidentified``.

    - The method: ``default_method`` and ``linear_order``.
    - The search: ``has_rival_maxima``, ``invertibility_bounds`` and ``collapsed``.
    - Inference: ``unidentified``, ``confounded``, ``pseudo_likelihood`` and ``caveats``.
    - Speed: ``log_kernel``, ``stable_fields``, ``steps_by_matrices``, ``series_at_once``, and
      ``observes_all_rows`` with ``observe_all``.

    Attributes
    ----------
    default_method : str
        The ``method`` of ``fit`` when the user names none.
    pseudo_likelihood : bool
        Whether the likelihood only approximates the model's own, so that standard errors from
        its Hessian mislead.
    stable_fields : tuple of str
        The fields of the state in which the constraints already keep an error from growing. The
        check of the filter's invertibility leaves them out.
    steps_by_matrices : bool
        Whether a step is matrix algebra. Its derivatives are then stacked, one series at a time,
        since a copy of the step for each parameter would take too long to compile.
    series_at_once : int
        How many series a CPU takes together where it would otherwise take one at a time.
    """

    default_method: ClassVar[str] = "likelihood"
    pseudo_likelihood: ClassVar[bool] = False
    stable_fields: ClassVar[tuple[str, ...]] = ()
    steps_by_matrices: ClassVar[bool] = False
    series_at_once: ClassVar[int] = 1

    def linear_order(self) -> int:
        """Return p if the model is an ARCH(p) to which ``method="linear"`` applies.

        Otherwise raise an ``InputError`` that says why it does not.
        """
        raise InputError(
            f'The linear estimator is for ARCH(p), and not for {self!r}. Use method="likelihood".'
        )

    @property
    def has_rival_maxima(self) -> bool:
        """Whether even a sharp maximum often has a higher rival, so that every start is tried."""
        return False

    def invertibility_bounds(self) -> tuple[str, ...]:
        """Name the parameters to keep at zero or above, if no maximum without that is invertible.

        A filter is invertible if an error in its starting state dies out along the sample.
        """
        return ()

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        """Tell whether the fit has shrunk onto tied observations, where the density has no limit.

        ``summary`` is the result of ``summarize``, and ``lowest_variance`` is the smallest
        conditional variance along the sample. That and the Boolean result have shape ().
        """
        return (summary.zeros > 0) & (lowest_variance < 1e-6 * summary.scale**2)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        """Name the parameters of which the data say nothing at these estimates, given as floats."""
        return ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        """Name the other parameters whose estimates are arbitrary if these are unidentified."""
        return ()

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on the known limits of the estimator, which every summary of a fit shows."""
        return ()

    def log_kernel(self, params: Params, state: State, row: Row) -> Array | None:
        """Compute ``observe``'s log density plus ½ ln σ², of shape (), without taking ln σ².

        The arguments are those of ``observe``. Given this, the filter multiplies the variances
        together and takes one logarithm for a whole series. None declines that shortcut.
        """
        return None

    @property
    def observes_all_rows(self) -> bool:
        """Whether the likelihood and its derivatives are to come from ``observe_all``."""
        return False

    def observe_all(self, params: Params, state: State, rows: Row) -> Output:
        """Give the outputs of ``observe`` along n rows, by some quicker way than n steps.

        ``state`` is the result of ``begin``. ``rows`` and the outputs have arrays of shape (n,),
        and the last rows may be padding. The filter is taken to be invertible, so the constraints
        must make it so.
        """
        raise NotImplementedError(f"{type(self).__name__} has no observe_all.")
