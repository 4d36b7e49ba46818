"""The public function ``gets``, which checks its arguments and searches each equation in turn."""

from collections.abc import Iterable, Iterator, Mapping
from typing import cast

from jaxvol.api import fit
from jaxvol.array_types import DataLike, ParamsLike
from jaxvol.data import checks, named_values
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.multi_loggarch import MultiLogARCH
from jaxvol.models.multivariate import CorrelationModel
from jaxvol.multivariate.multi_fit import MultiFit, names_by_margin, values_by_full_name
from jaxvol.results.single_fit import Fit
from jaxvol.selection.equation_search import (
    TEST_POWERS,
    EquationSearch,
    SearchOptions,
    search_equation,
)
from jaxvol.selection.gets_results import Gets

EQUATIONS = ("mean", "variance")


@explains_keywords
def gets(
    model: LogARCH | MultiLogARCH | CorrelationModel,
    y: DataLike,
    *,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    diagnostics: bool | str | Mapping[str, int] = True,
    equation: str | None = None,
    keep: str | Iterable[str] = (),
    fixed: ParamsLike | None = None,
    covariance: str | None = None,
    significance: float = 0.05,
    backtest: float | None = None,
    diagnostic_level: float = 0.025,
    missing: str = "raise",
) -> Gets:
    """Simplify a general model by multi-path general-to-specific selection.

    Each insignificant term starts a path. Along it the least significant term is deleted in turn,
    unless the diagnostics or the backtest then fail. The Schwarz criterion chooses among the paths'
    ends. The mean is searched first, and the variance on the chosen mean's residuals. The search is
    that of ``getsm`` and ``getsv`` in the R package gets.

    Parameters
    ----------
    model : LogARCH, MultiLogARCH, or a DCC or CCC over a MultiLogARCH
        The general model. A multivariate one is searched equation by equation. For a mean with a
        constant variance, use ``LogARCH(lags=[], mean=ARMA(ar=...))``.
    y : array_like
        The returns, as in ``fit``.
    mean_x, variance_x : array_like, default None
        Regressors, as in ``fit``. Their terms can be deleted like any other.
    diagnostics : bool, {"ar", "arch"} or dict, default True
        The Ljung-Box tests that every model must pass: ``"ar"`` on the standardised residuals,
        ``"arch"`` on their squares, True for both or False for none. Each runs to one past the
        longest lag of its kind, unless a dict gives the lags by those names. A mean that has a
        variance equation after it is not tested for ARCH.
    equation : {"mean", "variance"}, default None
        The one equation to search, leaving the other as it is. By default both are searched.
    keep : str or iterable of str, default ()
        The names of parameters that are never deleted. ``omega`` is always one.
    fixed : dict, default None
        Values to hold, by name, as in ``fit``. It cannot hold ``omega``.
    covariance : {"hessian", "robust"}, default None
        The ordinary covariance or White's, for the tests. By default a mean that has a variance
        equation after it uses White's, and every other equation the ordinary one.
    significance : float, default 0.05
        The level of the t-tests.
    backtest : float, default None
        The level of the backtest, which is the joint test in the general model of all the terms
        that a path has tried to delete. By default it is ``significance``, and 0 turns it off.
    diagnostic_level : float, default 0.025
        The level of each diagnostic test.
    missing : {"raise", "drop"}, default "raise"
        What to do with a gap in the data, as in ``fit``.

    Returns
    -------
    Gets
        The chosen model's fit, and the record of the search.

    Raises
    ------
    InputError
        If the model cannot be fitted by plain least squares, its regressors are collinear, it fails
        its diagnostics, or it has no term that may be deleted.

    See Also
    --------
    select : Rank any models by information criteria.

    References
    ----------
    Sucarrat and Escribano (2012). Automated model selection in finance: general-to-specific
    modelling of the mean and volatility specifications.

    Pretis, Reade and Sucarrat (2018). Automated general-to-specific (GETS) regression modeling and
    indicator saturation for outliers and structural breaks.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> general = jv.LogARCH(lags=5, moving_averages=[20, 60])
    >>> result = jv.gets(general, returns, diagnostics="ar")
    >>> result.retained
    ['omega', 'eqwma[20]']
    >>> result.params.round(2).tolist()
    [0.13, 0.96]
    """
    _require_least_squares(model, fixed)
    if covariance is not None:
        checks.choice("covariance", covariance, ("hessian", "robust"))
    options = SearchOptions(
        significance=_read_level("significance", significance),
        backtest=_read_level("backtest", significance if backtest is None else backtest),
        diagnostic_level=_read_level("diagnostic_level", diagnostic_level),
        tests=_read_tests(diagnostics),
        covariance=covariance,
    )

    def refit(fixed: ParamsLike | None, covariance: str = "robust") -> Fit | MultiFit:
        return fit(
            model,
            y,
            method="least_squares",
            mean_x=mean_x,
            variance_x=variance_x,
            missing=missing,
            fixed=fixed,
            covariance=covariance,
        )

    general = refit(fixed, covariance or "hessian")
    # That fit has checked that the fixed values are numbers.
    held = cast("dict[str, float]", _by_full_name(general, "fixed", fixed))
    protected = _read_keep(general, keep)
    kinds = EQUATIONS if equation is None else (checks.choice("equation", equation, EQUATIONS),)
    searches: list[EquationSearch] = []
    for kind in kinds:
        # The variance is searched on the residuals of the mean that has been chosen.
        current = refit(held) if searches else general
        searches += _search_each_series(current, kind, held, protected, options)
        held |= {name: 0.0 for search in searches for name in search.deleted}
    if not searches:
        where = "the model" if equation is None else f"the {equation} equation"
        raise InputError(f"gets has nothing to delete in {where}. Add terms, or protect fewer.")
    white = any(search.white for search in searches)
    return Gets(general, refit(held, "robust" if white else "hessian"), searches)


def _search_each_series(
    general: Fit | MultiFit,
    kind: str,
    held: Mapping[str, float],
    protected: set[str],
    options: SearchOptions,
) -> list[EquationSearch]:
    """Search the equation of this ``kind`` in every series that has a term to delete.

    ``held``, ``protected`` and the records use the parameters' full names, which in a multivariate
    model include the series.
    """
    searches = []
    for series, margin, full_names in _margins(general):
        own_held = {name: held[full] for name, full in full_names.items() if full in held}
        own_protected = {"omega"} | {name for name, full in full_names.items() if full in protected}
        label = f"{kind} of {series}" if series else kind
        search = search_equation(margin, kind, label, own_held, own_protected, options)
        if search is not None:
            searches.append(search._replace(names=[full_names[name] for name in search.names]))
    return searches


def _margins(general: Fit | MultiFit) -> Iterator[tuple[str, Fit, dict[str, str]]]:
    """Yield each series' name, its own fit, and the full name of each of that fit's parameters."""
    if isinstance(general, Fit):
        yield "", general, {name: name for name in general.params.index}
        return
    names = names_by_margin(general)
    for series, margin in general.margins.items():
        yield str(series), margin, dict(zip(margin.params.index, names[series], strict=True))


def _by_full_name(general: Fit | MultiFit, argument: str, given: object) -> Mapping[str, object]:
    """Read an argument that gives values by name into a new dict, keyed by the full names."""
    if isinstance(general, Fit):
        return named_values.by_name(argument, given, list(general.params.index))
    return values_by_full_name(general, argument, given)


def _require_least_squares(model: object, fixed: object) -> None:
    """Refuse a model, or fixed values, for which ``fit`` would need more than least squares."""
    margins = getattr(model, "margins", model)
    if not (isinstance(model, LogARCH) or isinstance(margins, MultiLogARCH)):
        hint = " To compare other models, use select." if isinstance(model, Model) else ""
        raise InputError(
            f"gets searches by least squares, so model must be a LogARCH or a MultiLogARCH; got "
            f"{model!r}.{hint}"
        )
    assert isinstance(margins, LogARCH | MultiLogARCH)
    unsupported = {
        "dist": bool(margins.distribution.parameters),
        "max_persistence": getattr(margins, "max_persistence", None) is not None,
        "weighted_mean": getattr(margins, "weighted_mean", False),
    }
    for name, is_set in unsupported.items():
        if is_set:
            raise InputError(
                f"gets searches by plain least squares, which has no {name}. Leave {name} out."
            )
    names = fixed.keys() if hasattr(fixed, "keys") else ()
    if any(str(name).rpartition(".")[2] == "omega" for name in names):
        raise InputError("gets derives omega from E ln z² at the end, so fixed cannot hold it.")


def _read_level(name: str, value: object) -> float:
    """Check the level of a test. Only the backtest's may be 0, which turns it off."""
    level = checks.number(name, value)
    if not 0 <= level < 1 or (level == 0 and name != "backtest"):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.05 for 5%; got {value}.")
    return level


def _read_tests(diagnostics: object) -> dict[str, int | None]:
    """Return the lags of each test that ``diagnostics`` asks for, or None for its default."""
    if isinstance(diagnostics, Mapping):
        tests: dict[str, int | None] = {}
        for name, lags in diagnostics.items():
            checks.choice("diagnostics", name, TEST_POWERS)
            tests[name] = checks.integer(f"diagnostics[{name!r}]", lags, 1)
        return tests
    if isinstance(diagnostics, str):
        return {checks.choice("diagnostics", diagnostics, TEST_POWERS): None}
    return dict.fromkeys(TEST_POWERS) if checks.flag("diagnostics", diagnostics) else {}


def _read_keep(general: Fit | MultiFit, keep: object) -> set[str]:
    """Return the full names of the parameters in ``keep``, which is one name or several."""
    names = keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    return set(_by_full_name(general, "keep", dict.fromkeys(map(str, names), 0)))
