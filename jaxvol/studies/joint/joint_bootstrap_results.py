"""``MultiBootstrap``, the draws of a bootstrap of a multivariate fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn, Self, cast

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Params
from jaxvol.models.bekk import BEKK
from jaxvol.models.multivariate import DCC, Dynamics
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.refitting import fitted_state
from jaxvol.results import saved_result
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.replications import Replications

# A file holds the draws' covariance matrices only if they have at most so many numbers in all.
_MOST_SAVED = 2**24


class MultiBootstrap(Bootstrap):
    """The ``Bootstrap`` that ``bootstrap`` returns for a multivariate fit.

    Each draw takes both steps again, so the figures for the correlations allow for the error in
    the margins. ``apply("persistence")`` gives a + b of a ``DCC``. There is no ``forecast``.

    Attributes
    ----------
    fit : MultiFit
        The fit that was bootstrapped. The other attributes are those of ``Bootstrap``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.DCC(jv.GARCH())
    >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "a": 0.05, "b": 0.9}
    >>> truth["rho"] = [[1, 0.5], [0.5, 1]]
    >>> returns = jv.simulate(model, truth, 1500, seed=0).to_frame().set_axis(["A", "B"], axis=1)
    >>> draws = jv.bootstrap(jv.fit(model, returns), draws=49, seed=0)
    >>> draws.std_err[["rho[A,B]", "a", "b"]].round(2).to_dict()
    {'rho[A,B]': 0.04, 'a': 0.01, 'b': 0.03}
    """

    fit: MultiFit  # type: ignore[assignment]
    _interval_note = f"{Bootstrap._interval_note} Each draw refits the whole model."

    def __init__(
        self,
        fit: MultiFit,
        scheme: str,
        weight_spread: float,
        replications: Replications,
        covariances: Callable[[], Floats],
        table: pd.DataFrame | None = None,
        bounds: Sequence[str] = (),
    ) -> None:
        """Do as ``Bootstrap``. ``bounds`` names the inequalities on which the estimate lies."""
        self._bounds = list(bounds)
        super().__init__(cast(Fit, fit), scheme, weight_spread, replications, covariances, table)

    def apply(self, function: str | Callable[[dict[str, Array]], object]) -> "MultiBootstrap":
        if not callable(function):
            checks.choice("function", function, ["persistence"])
            if not isinstance(self.fit.model, DCC | BEKK):
                raise InputError(
                    f"The correlations of {self.fit.model!r} are constant, and have no "
                    "persistence. Give a function of the parameters, by their full names."
                )
            layout = fitted_state(self.fit).layout
            owner = layout.bekk if isinstance(layout.model, BEKK) else Dynamics
            function = partial(_persistence, owner.persistence)
        mapped = super().apply(function)
        shared = self.fit, self.scheme, self.weight_spread, self._replications
        table = pd.DataFrame(mapped._points, columns=mapped.params.index)
        return MultiBootstrap(*shared, mapped._covariances, table, self._bounds)

    def forecast(self, horizon: int = 1, **options: object) -> NoReturn:
        """Refuse to forecast, since only the draws of one series can be carried forward.

        Parameters
        ----------
        horizon, **options
            The arguments of ``Bootstrap.forecast``.

        Raises
        ------
        InputError
            Always.
        """
        raise InputError(
            "A forecast with estimation error takes the bootstrap of one series, and this is of "
            f"{self.fit.model!r}. Forecast from the fit itself, which takes the estimates as known."
        )

    def _caveats(self) -> list[str]:
        margins = map(state_of, fitted_state(self.fit).first.fits.values())
        return list(dict.fromkeys(note for own in margins for note in own.estimator.model_caveats))

    def _binding_inequalities(self) -> list[str]:
        return self._bounds

    @property
    def _title(self) -> str:
        return f"Bootstrap of {self.fit.model!r}"

    def _record(self) -> Record:
        size = len(self._points) * len(self.fit.params) ** 2
        return {
            "fit": saved_result.nested(self.fit),
            "scheme": self.scheme,
            "weight_spread": self.weight_spread,
            "records": self._replications.to_record(),
            "names": self.params.index,
            "points": self._points,
            "bounds": self._bounds,
            "covariances": self._covariances() if size <= _MOST_SAVED else None,
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        matrices = record["covariances"]
        return cls(
            saved_result.restore_nested(record["fit"], model),
            record["scheme"],
            record["weight_spread"],
            Replications.from_record(record["records"]),
            covariances=_not_saved if matrices is None else partial(np.asarray, matrices),
            table=pd.DataFrame(record["points"], columns=record["names"]),
            bounds=record["bounds"],
        )


def _persistence(formula: Callable[[Params], Array], params: Params) -> dict[str, Array]:
    return {"persistence": formula(params)}


def _not_saved() -> NoReturn:
    raise InputError(
        "This bootstrap was loaded from a file, and its draws' covariance matrices were too large "
        "to save. Use percentile or basic intervals, or bootstrap the fit again."
    )
