"""``BEKKFit``, the result of fitting a BEKK."""

from typing import Self, cast

import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.data.series import Regressors
from jaxvol.io.saved_keys import Record
from jaxvol.multivariate.bekk import bekk_estimation, covariances
from jaxvol.multivariate.bekk.covariances import Covariances
from jaxvol.multivariate.carrying_on import carried_on
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.results import fit_records, model_records
from jaxvol.results.report import figure
from jaxvol.results.saved_result import record_of_result, restore_result
from jaxvol.results.single_fit import Fit


class BEKKFit(MultiFit):
    """The ``MultiFit`` of a ``BEKK``, whose parameters are all estimated in one step.

    It has no ``margins``, and its ``rho`` is that of ``unconditional_covariance``.

    Attributes
    ----------
    persistence : float
        The spectral radius of A ⊗ A + G ⊗ G.
    unconditional_covariance : pandas.DataFrame
        The long-run covariance matrix of the shocks.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.BEKK("diagonal")
    >>> truth = {"C": [[0.2, 0], [0.1, 0.2]], "A": [[0.3, 0], [0, 0.2]], "G": 0.93}
    >>> fit = jv.fit(model, jv.simulate(model, truth, 2000, seed=0).to_frame())
    >>> fit.matrix("A").round(2)
          0    1
    0  0.29  0.0
    1  0.00  0.2
    >>> round(fit.persistence, 2)
    0.97
    """

    @property
    def persistence(self) -> float:
        """The spectral radius of A ⊗ A + G ⊗ G: the rate at which forecasts of H settle."""
        return covariances.persistence_of(self._covariances.equation)

    @property
    def unconditional_covariance(self) -> pd.DataFrame:
        """The long-run covariance matrix of the shocks, which is infinite at a persistence of 1."""
        labels = self._y.columns
        return pd.DataFrame(covariances.long_run(self._covariances.equation), labels, labels)

    def matrix(self, name: str) -> pd.DataFrame:
        """Return the estimates of one matrix.

        Parameters
        ----------
        name : {"C", "A", "G"}
            The matrix. In the scalar model, A and G are the identity times the roots of a and g.

        Returns
        -------
        pandas.DataFrame
            The matrix, labelled by the series.
        """
        name, params, labels = (
            checks.choice("name", name, ("C", "A", "G")),
            self._state.params,
            self._y.columns,
        )
        if name.lower() in params:
            return pd.DataFrame(np.eye(len(labels)) * params[name.lower()] ** 0.5, labels, labels)
        return pd.DataFrame(
            np.asarray(self._covariances.filter.block(name, params)), labels, labels
        )

    @property
    def _covariances(self) -> Covariances:
        return cast(Covariances, self._state.second)

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Persistence", figure(self.persistence))]

    def _record(self) -> Record:
        state = self._state
        return {
            "model": model_records.model_record(self.model),
            "data": fit_records.panel_record(state.panel),
            "fixed": state.fixed,
            "joint": record_of_result(self._covariances.fit),
            "updated": None if self._seen is state else fit_records.panel_record(self._seen.panel),
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        panel = fit_records.restore_panel(record["data"])
        own = model_records.restore_model(record["model"], model)
        layout = Layout(own, list(panel.y.columns), Regressors())
        joint = restore_result(Fit, record["joint"], layout.bekk)
        fit = cls(bekk_estimation.state_around(layout, panel, joint, record["fixed"]))
        if updated := record["updated"]:
            fit._seen = carried_on(fit._state, fit_records.restore_panel(updated))
        return fit
