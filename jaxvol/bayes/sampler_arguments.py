"""Check the arguments that ``data_clone`` and ``posterior`` share, and the numbers of clones."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import InputError, shown
from jaxvol.estimators.batch import Batch, read_single
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.validation import require_model

# Past this, the sampler feels the rounding error of K times a log-likelihood.
MAX_CLONES = 10**6
MAX_CHAINS = 1024
# The default draws and warm-up of a chain. One parameter at a time, it moves far more slowly.
_DEFAULT_LENGTHS = {"nuts": (500, 250), "gibbs": (5000, 500)}
_DEFAULT_ACCEPTANCE = 0.85


class SamplerOptions(NamedTuple):
    """The checked arguments of these names. ``draws`` and ``warmup`` are for each chain."""

    sampler: str
    chains: int
    draws: int
    warmup: int
    target_acceptance: float
    seed: int


def read_arguments(arguments: Mapping[str, Any]) -> tuple[Batch, SamplerOptions]:
    """Read the ``locals()`` of ``data_clone`` or ``posterior``.

    Return the model with its data as a batch of one series, and the sampler's options.
    """
    options = _read_options(**{name: arguments[name] for name in SamplerOptions._fields})
    require_model(arguments["model"])
    if getattr(arguments["model"], "targeting", False):
        raise InputError(
            f"{arguments['model']!r} is estimated in two steps, and a sampler of the second would "
            "ignore the error of the first. Give the model targeting=False, or use bootstrap."
        )
    names = "weights", "mean_x", "variance_x", "dt", "realized", "midas_x", "missing"
    data = {name: arguments[name] for name in names}
    panel = read_panel(one_series("y", arguments["y"], "Choose a column."), **data)
    restrictions = {name: arguments[name] for name in ("start", "fixed", "bounds", "constraints")}
    batch = read_single(arguments["model"], panel, FitOptions(method="likelihood", **restrictions))
    return batch, options


def read_clones(clones: object) -> list[int]:
    """Return one number of clones, or several different ones, as an increasing list."""
    if hasattr(clones, "tolist"):
        clones = clones.tolist()
    listed = clones if isinstance(clones, Iterable) and not isinstance(clones, str) else [clones]
    counts = [checks.integer("clones", k, 1, MAX_CLONES) for k in listed]
    if not counts or len(set(counts)) < len(counts):
        raise InputError(
            f"clones must be a number, or a list of different ones; got {shown(clones)}."
        )
    return sorted(counts)


def _read_options(
    sampler: str,
    chains: object,
    draws: object,
    warmup: object,
    target_acceptance: object,
    seed: object,
) -> SamplerOptions:
    """Check the sampler's options, and put its defaults in the place of None."""
    checks.choice("sampler", sampler, _DEFAULT_LENGTHS)
    default_draws, default_warmup = _DEFAULT_LENGTHS[sampler]
    if target_acceptance is None:
        target_acceptance = _DEFAULT_ACCEPTANCE
    elif sampler != "nuts":
        raise InputError(f"target_acceptance has no effect with sampler={sampler!r}. Leave it out.")
    acceptance = checks.number("target_acceptance", target_acceptance)
    if not 0 < acceptance < 1:
        raise InputError(f"target_acceptance must lie between 0 and 1; got {acceptance:g}.")
    return SamplerOptions(
        sampler=sampler,
        chains=checks.integer("chains", chains, 1, MAX_CHAINS),
        draws=default_draws if draws is None else checks.integer("draws", draws, 20),
        warmup=default_warmup if warmup is None else checks.integer("warmup", warmup, 20),
        target_acceptance=acceptance,
        seed=checks.seed(seed),
    )
