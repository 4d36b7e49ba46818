"""``gets``."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxvol.api import fit
from jaxvol.array_types import Floats
from jaxvol.data import checks, named_values
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.multi_loggarch import MultiLogARCH
from jaxvol.multivariate.multi_fit import MultiFit, names_by_margin, values_by_full_name
from jaxvol.results.regressions import Equation, mean_equation, variance_equation
from jaxvol.results.single_fit import Fit
from jaxvol.selection.gets_results import TESTS, EquationSearch, Gets
from jaxvol.selection.simplification import MultiPathSearch, SearchRules

EQUATIONS = ("mean", "variance")


@explains_keywords
def gets(
    model: Any,
    y: Any,
    *,
    mean_x: Any = None,
    variance_x: Any = None,
    diagnostics: bool | str | Mapping[str, int] = True,
    equation: str | None = None,
    keep: Any = (),
    fixed: Any = None,
    covariance: str | None = None,
    significance: float = 0.05,
    backtest: float | None = None,
    diagnostic_level: float = 0.025,
    missing: str = "raise",
) -> Gets:
    """Simplify a general model by multi-path general-to-specific selection.

    Each insignificant term starts a path, along which the least significant is deleted in turn,
    unless the diagnostics or the backtest then fail. The Schwarz criterion chooses among the
    paths' ends. The mean is searched first, and the variance on the chosen mean's residuals.

    Args:
        model: The general model, a ``LogARCH``, a ``MultiLogARCH`` or a DCC over one. For a
            mean with a constant variance, use ``LogARCH(lags=[], mean=ARMA(ar=...))``.
        y, mean_x, variance_x, fixed, missing: As in ``fit``.
        diagnostics: The Ljung-Box tests that every model must pass: ``"ar"`` on the standardised
            residuals, ``"arch"`` on their squares, True for both or False for none. Each runs to
            one past the longest lag of its kind, unless a dict gives the lags by those names. A
            mean that has a variance equation after it is not tested for ARCH.
        equation: ``"mean"`` or ``"variance"``, to leave the other as it is.
        keep: The names of parameters that are never deleted. ``omega`` is always one.
        covariance: ``"hessian"`` for the ordinary one, or ``"robust"`` for White's. By default a
            mean that has a variance equation after it uses White's, and all else the ordinary.
        significance: The level of the t-tests.
        backtest: That of the joint test of a path's terms in the general model; by default the
            same. 0 turns it off.
        diagnostic_level: That of each diagnostic test.

    Raises:
        InputError: If regressors are collinear, or the general model fails its diagnostics.
    """
    if not isinstance(model, LogARCH) and not isinstance(
        getattr(model, "margins", model), MultiLogARCH
    ):
        raise InputError(
            f"gets searches by least squares, so model must be a LogARCH or a MultiLogARCH; got "
            f"{model!r}.{' To compare other models, use select.' * isinstance(model, Model)}"
        )
    _require_least_squares(getattr(model, "margins", model), fixed)
    if covariance is not None:
        checks.choice("covariance", covariance, ("hessian", "robust"))
    levels = {
        "significance": significance,
        "backtest": significance if backtest is None else backtest,
        "diagnostic_level": diagnostic_level,
    }
    plan = SearchOptions(
        [_level(*item) for item in levels.items()], _read_tests(diagnostics), covariance
    )
    data = {"mean_x": mean_x, "variance_x": variance_x, "missing": missing}
    refit = partial(fit, model, y, method="least_squares", **data)

    general = refit(fixed=fixed, covariance=covariance or "hessian")
    held = _by_full_name(general, "fixed", fixed)
    protected = set(_by_full_name(general, "keep", _read_keep(keep)))
    searches: list[EquationSearch] = []
    for kind in EQUATIONS if equation is None else [checks.choice("equation", equation, EQUATIONS)]:
        current = refit(fixed=held) if searches else general
        for series, one, full in _equations(current):
            own = {name: held[whole] for name, whole in full.items() if whole in held}
            kept = {"omega", *(name for name, whole in full.items() if whole in protected)}
            if found := plan.search(
                kind, f"{kind} of {series}" if series else kind, one, own, kept
            ):
                searches.append(found._replace(names=[full[name] for name in found.names]))
        held |= {name: 0.0 for found in searches for name in found.deleted}
    if not searches:
        where = "the model" if equation is None else f"the {equation} equation"
        raise InputError(f"gets has nothing to delete in {where}. Add terms, or protect fewer.")
    white = any(found.white for found in searches)
    final = refit(fixed=held, covariance="robust" if white else "hessian")
    return Gets(general, final, searches)


def _require_least_squares(model: LogARCH | MultiLogARCH, fixed: Any) -> None:
    """Refuse what ``fit`` would need another method for."""
    held = map(str, fixed.keys()) if hasattr(fixed, "keys") else ()
    unserved = {
        "dist": model.distribution.parameters,
        "max_persistence": getattr(model, "max_persistence", None) is not None,
        "weighted_mean": getattr(model, "weighted_mean", False),
    }
    for name in filter(unserved.get, unserved):
        raise InputError(
            f"gets searches by plain least squares, which has no {name}. Leave {name} out."
        )
    if any(name.rpartition(".")[2] == "omega" for name in held):
        raise InputError("gets derives omega from E ln z² at the end, so fixed cannot hold it.")


def _equations(found: Fit | MultiFit) -> Iterator[tuple[str, Fit, dict[str, str]]]:
    """Each series' name, its own fit, and the full name of each of that fit's parameters."""
    if isinstance(found, Fit):
        yield "", found, {name: name for name in found.params.index}
        return
    names = names_by_margin(found)
    for series, one in found.margins.items():
        yield str(series), one, dict(zip(one.params.index, names[series], strict=True))


def _by_full_name(found: Fit | MultiFit, argument: str, given: Any) -> dict[str, Any]:
    if isinstance(found, Fit):
        return named_values.by_name(argument, given, list(found.params.index))
    return values_by_full_name(found, argument, given)


@dataclass(frozen=True)
class SearchOptions:
    """The options that apply to every equation. A test's lags are None where the model decides."""

    levels: list[float]
    tests: dict[str, int | None]
    covariance: str | None

    def search(
        self, kind: str, label: str, general: Fit, held: Mapping[str, float], protected: set[str]
    ) -> EquationSearch | None:
        """Search one equation, unless it has no term to delete."""
        model, names = general.model, list(general.params.index)
        assert isinstance(model, LogARCH)
        intercept = names.index("omega")
        own = names[:intercept] if kind == "mean" else names[intercept + 1 :]
        if set(own) <= protected | set(held):
            return None
        found = mean_equation(general) if kind == "mean" else variance_equation(general)
        free = [name for name in found.names if name not in held]
        offset = found.design @ [held.get(name, 0.0) for name in found.names]
        design = found.design[:, [name not in held for name in found.names]]

        varies = kind == "mean" and any(held.get(name) != 0 for name in names[intercept + 1 :])
        usual = {"ar": model.mean_equation.ar_order + 1, "arch": 1}
        if kind == "variance":
            usual["arch"] += max(model.lags, default=0)
        lags = {name: count or usual[name] for name, count in self.tests.items()}
        if varies:
            lags.pop("arch", None)
        if max(lags.values(), default=0) >= len(design):
            raise InputError(f"diagnostics asks for more lags than the {len(design)} rows allow.")
        white = varies if self.covariance is None else self.covariance == "robust"
        rules = SearchRules._make(
            [*self.levels, {TESTS[name]: n for name, n in lags.items()}, white]
        )

        judge = _judge_mean if kind == "mean" else partial(_judge_variance, found)
        search = MultiPathSearch(found.target - offset, design, judge, rules)
        start = search.general
        for name, count in lags.items():
            if not (p := start.diagnostics[TESTS[name]]) > rules.diagnostic:
                passed = (x for x in lags if start.diagnostics[TESTS[x]] > rules.diagnostic)
                other = next(map(repr, passed), False)
                raise InputError(
                    f"The general equation for the {label} fails its diagnostics, so no deletion "
                    f"can be trusted: the Ljung-Box test of the {'squared ' * (name == 'arch')}"
                    f"standardised residuals up to lag {count} has p = {p:.2g}. Add lags or "
                    f"regressors to it, or pass diagnostics={other}."
                )
        paths, terminals = search.run([j for j, name in enumerate(free) if name in protected])
        return EquationSearch(label, free, white, start, paths, terminals)


def _judge_mean(resid: Floats, size: int) -> tuple[Floats, Callable[[], float]]:
    def loglik() -> float:
        count, freedom = len(resid), len(resid) - size
        return -0.5 * (count * math.log(2 * math.pi * (resid @ resid) / freedom) + freedom)

    return resid, loglik


def _judge_variance(
    equation: Equation, resid: Floats, size: int
) -> tuple[Floats, Callable[[], float]]:
    fitted = equation.target - resid
    z = equation.resid * np.exp(-0.5 * fitted)

    def loglik() -> float:
        scale = np.exp(resid).mean()
        return -0.5 * float((fitted + np.log(2 * np.pi * scale) + z**2 / scale).sum())

    return z, loglik


def _level(name: str, value: Any) -> float:
    level = checks.number(name, value)
    if not 0 <= level < 1 or (level == 0 and name != "backtest"):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.05 for 5%; got {value}.")
    return level


def _read_tests(given: Any) -> dict[str, int | None]:
    if isinstance(given, Mapping):
        return {
            checks.choice("diagnostics", name, TESTS): checks.integer(
                f"diagnostics[{name!r}]", n, 1
            )
            for name, n in given.items()
        }
    if isinstance(given, str):
        return {checks.choice("diagnostics", given, TESTS): None}
    return dict.fromkeys(TESTS if checks.flag("diagnostics", given) else ())


def _read_keep(keep: Any) -> dict[str, int]:
    many = isinstance(keep, Iterable) and not isinstance(keep, str)
    return dict.fromkeys(map(str, keep if many else [keep]), 0)
