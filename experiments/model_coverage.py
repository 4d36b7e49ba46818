"""Whether the specialised models recover their parameters, with intervals that cover.

python -m experiments.model_coverage [--quick] [design ...]
"""

import sys
import warnings
from typing import Any

import numpy as np

import jaxvol as jv

NOBS = 3000
_MARGINS = {"omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85, "rho": 0.4 + 0.6 * np.eye(3)}
_GARCH, _C = jv.GARCH(mean="zero"), [[0.25, 0], [0.1, 0.2]]
_DRIVER = np.repeat(np.sin(np.arange(NOBS // 20) / 3) + np.sin(np.arange(NOBS // 20) ** 2), 20)
# Each model with its true parameters, and any further keywords of its study.
DESIGNS: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    "FIGARCH": (jv.FIGARCH(), [0.05, 0.04, 0.2, 0.45, 0.5], {}),
    "HARCH": (jv.HARCH(), [0.05, 0.2, 0.12, 0.3, 0.35], {}),
    "component": (jv.ComponentGARCH(), [0.05, 0.015, 0.12, 0.5, 0.985, 0.05], {}),
    "targeting": (jv.GJR(targeting=True), [0.05, 0.1, 0.04, 0.08, 0.82], {}),
    "realized": (jv.RealizedGARCH(), [0.05, 0.06, 0.4, 0.55, -0.18, 1, -0.07, 0.07, 0.38], {}),
    "MIDAS": (jv.GARCHMIDAS(8, 20), [0, 0.04, 0.08, 0.8, 0.1, 0.7, 4], {"midas_x": _DRIVER}),
    "switching": (jv.MarkovSwitching(), [0.05, 0.08, 0.75, 0.6, 0.15, 0.7, 0.01, 0.02], {}),
    "Beta-t": (jv.BetaTEGARCH(True, True), [0.1, 0.96, 0.06, 0.03, 7, 0.9], {}),
    "JSU": (jv.GARCH(dist="jsu"), [0.05, 0.05, 0.1, 0.85, -0.4, 1.8], {}),
    "t-DCC": (jv.DCC(_GARCH, dist="t"), _MARGINS | {"a": 0.04, "b": 0.92, "nu": 8}, {}),
    "ADCC": (jv.DCC(_GARCH, asymmetric=True), _MARGINS | {"a": 0.03, "b": 0.9, "g": 0.05}, {}),
    "composite": (jv.DCC(_GARCH), _MARGINS | {"a": 0.04, "b": 0.92}, {"method": "composite"}),
    "scalar": (jv.BEKK("scalar"), {"C": _C, "a": 0.08, "g": 0.87}, {}),
    "diagonal": (
        jv.BEKK("diagonal"),
        {"C": _C, "A": np.diag([0.3, 0.25]), "G": np.diag([0.92, 0.94])},
        {},
    ),
    "full": (
        jv.BEKK(),
        {"C": _C, "A": [[0.35, 0.1], [0, 0.3]], "G": [[0.9, -0.04], [0, 0.92]]},
        {},
    ),
}


def study(design: str, reps: int) -> jv.MonteCarlo:
    """Simulate and fit ``reps`` samples of one design."""
    model, params, keywords = DESIGNS[design]
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        return jv.monte_carlo(model, params, nobs=NOBS, reps=reps, seed=0, **keywords)


def main(quick: bool = False, designs: tuple[str, ...] = ()) -> None:
    """Print each design's table."""
    for design in designs or (("scalar",) if quick else DESIGNS):
        print(study(design, 4 if quick else 400).summary(), flush=True)


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(x for x in sys.argv[1:] if x != "--quick"))
