"""Fits that other packages made of real series, with the models that follow their conventions.

``peer_fits.json`` has each one's ``source``, its ``params`` under our names, its ``loglik`` there,
and the ``seconds`` that it took with standard errors, on another machine. The rest is from separate
NumPy code: the ``highest`` maximum that SciPy found, ``robust`` errors there, and five steps of the
variance ``forecast`` at the package's estimates. rmgarch's likelihood is the one that it maximises.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

import jaxvol as jv
from experiments import sources

FIGURES: dict[str, dict[str, Any]] = json.loads(
    Path(__file__).with_suffix(".json").read_text(encoding="utf-8")
)
_MARGIN = jv.GARCH(presample="rugarch")
_REGIME = jv.GARCH(mean="zero", presample="unconditional")
MODELS: dict[str, Any] = {
    "figarch_dem2gbp": jv.FIGARCH(),
    "harch_dem2gbp": jv.HARCH(),
    "component_garch_dem2gbp": jv.ComponentGARCH(presample="rugarch"),
    "realized_garch_spy": jv.RealizedGARCH(mean="zero", presample="rugarch"),
    "realized_garch_two_lags_spy": jv.RealizedGARCH(2, mean="zero", presample="rugarch"),
    "garch_midas_sp500_nfci": jv.GARCHMIDAS(52, "W", presample="mfGARCH"),
    "garch_midas_sp500_housing": jv.GARCHMIDAS(36, hump=True, presample="mfGARCH"),
    "garch_midas_ndx_realized": jv.GARCHMIDAS(12, presample="mfGARCH"),
    "ms_garch_dem2gbp": jv.MarkovSwitching(_REGIME),
    "ms_garch_smi": jv.MarkovSwitching(_REGIME),
    "ms_gjr_t_nikkei": jv.MarkovSwitching(jv.GJR(mean="zero", dist="t", presample="unconditional")),
    "beta_t_egarch_dem2gbp": jv.BetaTEGARCH(),
    "beta_t_egarch_leverage_nikkei": jv.BetaTEGARCH(leverage=True),
    "beta_skew_t_egarch_nikkei": jv.BetaTEGARCH(leverage=True, skew=True),
    "beta_skew_t_egarch_two_components_nikkei": jv.BetaTEGARCH(True, True, components=2),
    "targeted_garch_dem2gbp": jv.GARCH(targeting=True, presample="rugarch"),
    "targeted_gjr_t_nikkei": jv.GJR(dist="t", targeting=True, presample="rugarch"),
    "garch_johnson_su_nikkei": jv.GARCH(dist="jsu", presample="rugarch"),
    "dcc_t_eustocks": jv.DCC(_MARGIN, dist="t", presample="rmgarch"),
    "adcc_normal_eustocks": jv.DCC(_MARGIN, asymmetric=True, presample="rmgarch"),
    "adcc_t_eustocks": jv.DCC(_MARGIN, dist="t", asymmetric=True, presample="rmgarch"),
} | {name: jv.BEKK(name.partition("_")[0]) for name in FIGURES if "bekk" in name}


def data_of(case: str) -> tuple[Any, dict[str, Any]]:
    """The returns of a case, and the keywords that go with them."""
    if case.endswith(("dem2gbp", "nikkei")):
        return sources.read(f"{case.rpartition('_')[2]}.csv")["ret"], {}
    if case.endswith("spy"):
        table = sources.read("spy_realized.csv")[:1495]
        return table["ret"], {"realized": table["rk"]}
    if "sp500" in case:
        table = sources.read("sp500_midas.csv")
        return table["ret"], {"midas_x": table["nfci" if "nfci" in case else "dhousing"]}
    if "ndx" in case:
        prices = sources.read("ndx_daily.csv")["close"]
        return jv.to_returns(prices, percent=True), {"fixed": {"gamma[1]": 0}}
    y = 100 * np.log(sources.read("eustocks.csv")[["DAX", "SMI", "CAC", "FTSE"]]).diff()[1:]
    if "bekk" in case:
        return (y - y.mean())[["DAX", "FTSE"] if case.endswith("ftse") else y.columns], {}
    return y["SMI"] if case.endswith("smi") else y, {}
