"""What the summary of a multivariate fit shows: its choice of parameters, and its notes."""

import numpy as np

from jaxvol.estimators import caveats
from jaxvol.models.bekk import BEKK
from jaxvol.multivariate.parameter_layout import lost_rows
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.solver.status import Status
from jaxvol.stats.covariance import KINDS

# Past this many rows, a summary leaves out the correlations, and then the margins too.
_MOST_ROWS = 80
_MOST_LISTED = 12


def names_in_summary(state: TwoStepState) -> list[str]:
    """List the parameters in a summary: all, or the most telling if there are too many."""
    fixed, entries = set(state.fixed), state.layout.entries
    shown = list(entries)
    if len(shown) > _MOST_ROWS // 2:
        shown = [name for name in shown if name not in fixed] or shown
    if len(shown) > _MOST_ROWS:
        shown = [name for name in shown if entries[name].block != "rho"] or shown
    if len(shown) > 2 * _MOST_ROWS:
        shown = [name for name in shown if not entries[name].place] or shown[:_MOST_ROWS]
    return shown


def notes_of(state: TwoStepState, failure: str | None, active: list[str]) -> list[str]:
    """List what a reader of the summary must know to interpret its table.

    ``failure`` is the status of a fit that did not converge, and ``active`` its active constraints.
    """
    notes = [
        f"Standard errors: {KINDS[state.covariance]} in the first step. Those of the "
        "correlations allow for the error in that step."
    ]
    if isinstance(state.layout.model, BEKK):
        notes = [f"Standard errors: {KINDS[state.covariance]}."]
    if state.second.composite:
        notes.append(
            "The second step maximises a composite likelihood of pairs. The log-likelihood shown "
            "is the full one at those estimates, so a likelihood ratio has no chi-squared limit."
        )
    if failure:
        notes.append(f"Status: {failure}. Do not rely on the table.")
    own = [np.flatnonzero(np.isfinite(column)) for column in state.first.resid.T]
    if lost := lost_rows(state.panel.y, own):
        notes.append(lost)
    if state.fixed:
        notes.append(f"Fixed: {_listed(state.fixed, ', ')}.")
    if active:
        notes.append(
            f"Active constraints: {_listed(active, '; ')}. Standard errors "
            "take these as known, and the usual tests do not hold at a binding inequality."
        )
    if state.second.unidentified:
        notes.append("Unidentified: b. With a = 0 the correlations are constant, as in CCC.")
    fits = state.first.fits
    if silent := [
        str(name) for name, x in fits.items() if caveats.has_arbitrary_decay(state_of(x))
    ]:
        notes.append(
            f"The shocks have no effect on the variance of {_listed(silent, ', ')}, so its "
            "decay and its intercept are unidentified."
        )
    if doubtful := [str(k) for k, x in fits.items() if _has_caveat(x)]:
        notes.append(f"Read the notes in the summary of the margin {_listed(doubtful, ', ')}.")
    estimators = (state_of(margin).estimator for margin in fits.values())
    notes += dict.fromkeys(note for x in estimators for note in x.model_caveats)
    for group in state.first.groups:
        if group.num_params and np.isnan(group.sensitivity.covariance).all():
            notes.append(f"The estimates for {group.subject} have no errors, and count as known.")
    return notes


def _has_caveat(margin: Fit) -> bool:
    """Whether a margin's own summary has a note that qualifies its estimates."""
    state = state_of(margin)
    return bool(state.solution.status[0] < Status.CONVERGED or caveats.of_fit(state))


def _listed(items: list[str], separator: str) -> str:
    """Join the first few items, and count the rest."""
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return separator.join(items[:_MOST_LISTED]) + more
