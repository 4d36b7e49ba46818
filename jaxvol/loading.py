"""The function ``load``. It stands above the other layers, since it knows every saved result."""

from os import PathLike
from typing import Any

from jaxvol.bayes.cloning_results import Cloning
from jaxvol.bayes.posterior_results import Posterior
from jaxvol.errors import InputError
from jaxvol.io import archive
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.bekk.bekk_fit import BEKKFit
from jaxvol.multivariate.log.multi_log_fit import MultiLogFit
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.results.forecast import Forecast
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.indirect_fit import IndirectFit
from jaxvol.results.origin_forecasts import OriginForecasts
from jaxvol.results.panel_fit import PanelFit
from jaxvol.results.panel_forecast import PanelForecast
from jaxvol.results.predictive_forecast import PredictiveForecast
from jaxvol.results.saved_result import Saved, restore_result
from jaxvol.results.single_fit import Fit
from jaxvol.selection.gets_results import Gets
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.confidence_set import ModelConfidenceSet
from jaxvol.studies.joint.joint_bootstrap_results import MultiBootstrap
from jaxvol.studies.joint_rolling.multi_rolling import MultiRolling
from jaxvol.studies.log_monte_carlo import LogMonteCarlo
from jaxvol.studies.monte_carlo_results import MonteCarlo, MonteCarloGrid
from jaxvol.studies.panel_bootstrap_results import PanelBootstrap
from jaxvol.studies.panel_predictive import PanelPredictiveForecast
from jaxvol.studies.panel_rolling import PanelRolling
from jaxvol.studies.ranking_results import Comparison
from jaxvol.studies.rolling_results import Rolling
from jaxvol.studies.smooth_results import SmoothEstimate

_RESULTS = (
    *(Fit, PanelFit, MultiFit, MultiLogFit, BEKKFit, IndirectFit, Posterior, Cloning),
    *(Bootstrap, PanelBootstrap, MultiBootstrap, Rolling, PanelRolling, MultiRolling),
    *(MonteCarlo, LogMonteCarlo, MonteCarloGrid, Gets, SmoothEstimate),
    *(HypothesisTest, ModelConfidenceSet, Comparison),
    *(Forecast, MultiForecast, OriginForecasts, PanelForecast),
    *(PredictiveForecast, PanelPredictiveForecast),
)
KINDS: dict[str, type[Saved]] = {kind.__name__: kind for kind in _RESULTS}


def load(path: str | PathLike[str], model: Model | MultivariateModel | None = None) -> Any:
    """Bring back a result from the file that its ``save`` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.
    model : Model or multivariate model, optional
        The model again, if it has code of your own, which is never stored.

    Returns
    -------
    result
        An object of the class that was saved, such as a ``Fit``, ``Bootstrap`` or ``Rolling``.

    Raises
    ------
    InputError
        If the file is damaged, is from a newer jaxvol, or needs ``model``; or if the code of
        ``model`` has changed since.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.fit(jv.GARCH(), returns).save("dax.jaxvol")
    >>> fit = jv.load("dax.jaxvol")
    >>> fit.params.round(3).to_dict()
    {'mu': -0.002, 'omega': 0.033, 'alpha[1]': 0.094, 'beta[1]': 0.896}
    >>> fit.forecast(3).variance.round(3).tolist()
    [0.897, 0.921, 0.945]
    """
    path = archive.as_path("path", path)
    kind, record = archive.read(path)
    if kind not in KINDS:
        raise InputError(
            f"{str(path)!r} holds a {kind}, which this jaxvol does not know. Upgrade it."
        )
    try:
        return restore_result(KINDS[kind], record, model)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, error) from error
