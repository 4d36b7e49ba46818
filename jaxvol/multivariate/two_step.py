"""Run the fit of a multivariate model: choose its first step, and then take the second."""

from dataclasses import replace

import numpy as np

from jaxvol.data.panel import Panel
from jaxvol.data.tables import require_distinct
from jaxvol.errors import InputError
from jaxvol.estimators.options import FitOptions
from jaxvol.models.bekk import BEKK
from jaxvol.models.inheritance import changes_joint_equation
from jaxvol.models.log.multi_loggarch import MultiLogARCH, MultiLogGARCH
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate import second_step
from jaxvol.multivariate.bekk.bekk_estimation import fit_bekk
from jaxvol.multivariate.bekk.bekk_fit import BEKKFit
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.log.by_equation import fit_equations
from jaxvol.multivariate.log.multi_log_fit import MultiLogFit
from jaxvol.multivariate.log.varma_fit import fit_varma
from jaxvol.multivariate.margins import fit_margins
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.parameter_layout import Layout, read_layout
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.runtime.devices import precision


def fit_together(model: MultivariateModel, panel: Panel, options: FitOptions) -> MultiFit:
    """Fit the means and variances of a panel's columns, and then their correlations.

    ``options`` are those of ``fit``, as the user gave them. A log model gives a ``MultiLogFit``,
    and a BEKK, which has no second step, a ``BEKKFit``.
    """
    layout, panel = read_layout(model, panel)
    require_estimable(layout)
    joint = JointOptions.read(layout, options)
    with precision():
        if isinstance(model, BEKK):
            return BEKKFit(fit_bekk(layout, panel, joint))
        settings, held = second_step.read_options(layout, joint)
        if isinstance(layout.margins, MultiLogGARCH):
            first = fit_varma(layout, panel, joint)
        elif isinstance(layout.margins, MultiLogARCH):
            first = fit_equations(layout, panel, joint)
        else:
            first = fit_margins(layout, panel, joint)
        z = replace(panel.y, values=first.resid / first.volatility)
        rows = np.flatnonzero(np.isfinite(z.values).all(axis=1))
        require_distinct(z, rows, "standardised residuals")
        second = second_step.SecondStep(
            layout, first, rows, settings, held, composite=joint.composite
        )
    kind = MultiFit if isinstance(layout.margins, list) else MultiLogFit
    return kind(TwoStepState(layout, panel, first, second, list(joint.fixed), options.covariance))


def require_estimable(layout: Layout) -> None:
    """Refuse a subclass of a log model that changes the equation."""
    if changes_joint_equation(layout.margins):
        raise InputError(
            f"The estimators of {layout.margins!r} are derived from the equation that it changes. "
            "It can only be simulated."
        )
