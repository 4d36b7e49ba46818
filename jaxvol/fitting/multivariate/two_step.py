"""``fit`` for a multivariate model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxvol.data.errors import InputError
from jaxvol.data.panel import Panel
from jaxvol.data.tables import require_distinct
from jaxvol.fitting.multivariate import correlations
from jaxvol.fitting.multivariate.equations import fit_equations
from jaxvol.fitting.multivariate.layout import read_layout
from jaxvol.fitting.multivariate.log_results import MultiLogFit
from jaxvol.fitting.multivariate.margins import fit_margins
from jaxvol.fitting.multivariate.parts import BY_NAME
from jaxvol.fitting.multivariate.results import MultiFit
from jaxvol.fitting.multivariate.varma import fit_varma
from jaxvol.models.inheritance import overrides
from jaxvol.models.multi_loggarch import MultiLogARCH, MultiLogGARCH
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.runtime.devices import precision


def fit_together(model: MultivariateModel, panel: Panel, choices: Mapping[str, Any]) -> MultiFit:
    """Fit the variances, and then the correlations. ``choices`` are the options of ``fit``."""
    layout, panel = read_layout(model, panel)
    if overrides(type(layout.margins), ("begin", "level", "advance", "terms")):
        raise InputError(
            f"The estimators of {layout.margins!r} are derived from the equation that it changes. "
            "It can only be simulated."
        )
    choices = {**choices, **{name: layout.read(name, choices[name]) for name in BY_NAME}}
    with precision():
        settings, held = correlations.read_options(layout, choices)
        if isinstance(layout.margins, MultiLogGARCH):
            margins = fit_varma(layout, panel, choices)
        elif isinstance(layout.margins, MultiLogARCH):
            margins = fit_equations(layout, panel, choices)
        else:
            margins = fit_margins(layout, panel, choices)
        z = replace(panel.y, values=margins.resid / margins.volatility)
        rows = np.flatnonzero(np.isfinite(z.values).all(axis=1))
        require_distinct(z, rows, "standardised residuals")
        second = correlations.Correlations(layout, margins, rows, settings, held)
    kind = MultiFit if isinstance(layout.margins, list) else MultiLogFit
    return kind(layout, panel, margins, second, choices)
