"""The specialised models on real series, against the packages that users would otherwise keep."""

import warnings

import numpy as np
import pytest

import jaxvol as jv
from experiments.peer_fits import FIGURES, MODELS, data_of
from tests.support import needs_data

pytestmark = [needs_data, pytest.mark.slow]


def at_estimates(case):
    """The fit at the package's estimates. A target decides omega itself."""
    model, (y, keywords), params = MODELS[case], data_of(case), dict(FIGURES[case]["params"])
    if getattr(model, "targeting", False):
        del params["omega"]
    return jv.fit(model, y, **keywords | {"fixed": params | keywords.get("fixed", {})})


@pytest.mark.parametrize("case", MODELS)
def test_the_likelihood_and_forecasts_at_the_packages_estimates(case):
    fit, figures = at_estimates(case), FIGURES[case]
    assert fit.loglikelihood == pytest.approx(figures["loglik"], abs=1e-6)
    if "forecast" in figures:
        variance = np.asarray(fit.forecast(5, method="exact").variance).reshape(5, -1)[:, 0]
        np.testing.assert_allclose(variance, figures["forecast"], rtol=1e-7)


@pytest.mark.parametrize("case", MODELS)
def test_the_maximum_is_never_lower(case):
    (y, keywords), figures = data_of(case), FIGURES[case]
    if "dcc" in case:
        # Two steps maximise no joint likelihood, so the second is compared on equal margins.
        keywords = {"fixed": {name: x for name, x in figures["params"].items() if "." in name}}
    with warnings.catch_warnings(action="error", category=jv.ConvergenceWarning):
        fit = jv.fit(MODELS[case], y, **keywords)
    assert fit.loglikelihood > figures["highest"] - 1e-6
    if errors := figures.get("robust"):
        # Those are from finite differences. In xi they straddle a jump in the t's curvature.
        errors = {name: x for name, x in errors.items() if name != "xi" or "beta" not in case}
        np.testing.assert_allclose(fit.std_err[list(errors)], list(errors.values()), rtol=2e-3)


def test_the_returns_part_of_a_realized_likelihood():
    assert at_estimates("realized_garch_spy").returns_loglikelihood == pytest.approx(
        -1715.169914623, abs=1e-6
    )


def test_the_probabilities_of_the_regimes():
    fit = at_estimates("ms_garch_dem2gbp")
    filtered, smoothed = fit.filtered_regime_probabilities[1], fit.regime_probabilities[1]
    np.testing.assert_allclose(filtered[-3:], [0.955708391, 0.943944519, 0.765270062], rtol=1e-7)
    np.testing.assert_allclose(smoothed[-3:], [0.959275856, 0.921527980, 0.765270062], rtol=1e-7)
