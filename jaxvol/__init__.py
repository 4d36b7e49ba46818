"""GARCH-type volatility models on JAX, for work that needs thousands of fits."""

from jaxvol.bayes.cloning_results import Cloning
from jaxvol.bayes.posterior_results import Posterior
from jaxvol.bayes.verbs import data_clone, posterior
from jaxvol.data import datasets
from jaxvol.data.dummies import month_dummies, threshold_dummies, weekday_dummies
from jaxvol.data.errors import BoundaryWarning, ConvergenceWarning, DataWarning, InputError
from jaxvol.data.gaps import time_gaps
from jaxvol.data.returns import to_returns
from jaxvol.engine.status import Status
from jaxvol.fitting.constraints import Equality
from jaxvol.fitting.diagnostics import HypothesisTest, arch_lm, ljung_box
from jaxvol.fitting.panel_results import PanelFit
from jaxvol.fitting.pure import estimate, loglik
from jaxvol.fitting.results import Fit
from jaxvol.fitting.simulation import Simulation, simulate
from jaxvol.fitting.verbs import fit, fit_many
from jaxvol.fitting.wald import wald_test
from jaxvol.models.aparch import APARCH
from jaxvol.models.base import Model, Parameter
from jaxvol.models.cogarch import COGARCH
from jaxvol.models.distributions import Distribution
from jaxvol.models.egarch import EGARCH
from jaxvol.models.garch import ARCH, GARCH, GJR, IGARCH
from jaxvol.models.logarch import LogARCH
from jaxvol.models.means import ARMA
from jaxvol.models.variance import VarianceModel
from jaxvol.studies.bootstrap import bootstrap
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.gets import gets
from jaxvol.studies.gets_results import Gets
from jaxvol.studies.monte_carlo import monte_carlo, monte_carlo_grid
from jaxvol.studies.monte_carlo_results import MonteCarlo, MonteCarloGrid
from jaxvol.studies.selection import select

__version__ = "0.1.0"

__all__ = [
    "APARCH",
    "ARCH",
    "ARMA",
    "COGARCH",
    "EGARCH",
    "GARCH",
    "GJR",
    "IGARCH",
    "Bootstrap",
    "BoundaryWarning",
    "Cloning",
    "ConvergenceWarning",
    "DataWarning",
    "Distribution",
    "Equality",
    "Fit",
    "Gets",
    "HypothesisTest",
    "InputError",
    "LogARCH",
    "Model",
    "MonteCarlo",
    "MonteCarloGrid",
    "PanelFit",
    "Parameter",
    "Posterior",
    "Simulation",
    "Status",
    "VarianceModel",
    "arch_lm",
    "bootstrap",
    "data_clone",
    "datasets",
    "estimate",
    "fit",
    "fit_many",
    "gets",
    "ljung_box",
    "loglik",
    "monte_carlo",
    "monte_carlo_grid",
    "month_dummies",
    "posterior",
    "select",
    "simulate",
    "threshold_dummies",
    "time_gaps",
    "to_returns",
    "wald_test",
    "weekday_dummies",
]
