"""Files that a release wrote must open in every later one, so never write these again."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.io import archive, saved_keys
from jaxvol.loading import KINDS

FORMAT_1 = Path(__file__).parents[1] / "studies" / "saved_format_1"
ESTIMATES = {"params": lambda x: x.params, "std_err": lambda x: x.std_err}
FITTED = ESTIMATES | {
    "loglikelihood": lambda x: x.loglikelihood,
    "volatility": lambda x: x.conditional_volatility.tail(2),
    "forecast": lambda x: x.forecast().variance,
}
STUDIED = {"estimates": lambda x: x.estimates}
FORECAST = {"variance": lambda x: x.variance, "risk": lambda x: x.value_at_risk()}
READINGS = {
    "Fit": FITTED | {"ten steps": lambda x: x.forecast(10).variance},
    "PanelFit": ESTIMATES,
    "MultiFit": FITTED,
    "MultiLogFit": FITTED | {"elnz2": lambda x: x.elnz2},
    "BEKKFit": FITTED | {"persistence": lambda x: x.persistence},
    "IndirectFit": ESTIMATES | {"test": lambda x: x.overidentification_test().statistic},
    "Posterior": {"params": lambda x: x.params, "hpd": lambda x: x.hpd()},
    "Cloning": ESTIMATES,
    "Bootstrap": STUDIED | {"intervals": lambda x: x.conf_int(0.5, kind="studentized")},
    "MonteCarlo": STUDIED,
    "LogMonteCarlo": STUDIED | {"elnz2": lambda x: x.elnz2},
    "MonteCarloGrid": {"estimates": lambda x: x[0.5].estimates},
    "Rolling": FORECAST,
    "Gets": {"params": lambda x: x.params, "general": lambda x: x.general.params},
    "SmoothEstimate": {"value": lambda x: x.value, "std_err": lambda x: x.std_err},
    "PanelBootstrap": ESTIMATES,
    "MultiBootstrap": STUDIED | ESTIMATES,
    "PanelRolling": FORECAST,
    "MultiRolling": {"covariance": lambda x: x.covariance},
    "HypothesisTest": {"pvalue": lambda x: x.pvalue},
    "ModelConfidenceSet": {"pvalues": lambda x: x.pvalues},
    "Comparison": {"table": lambda x: x.table.select_dtypes("number")},
    "Forecast": FORECAST,
    "MultiForecast": {"covariance": lambda x: x.covariance},
    "OriginForecasts": FORECAST,
    "PanelForecast": FORECAST,
    "PredictiveForecast": FORECAST | {"interval": lambda x: x.value_at_risk_interval(alpha=1 / 3)},
    "PanelPredictiveForecast": FORECAST,
}


@pytest.mark.parametrize("kind", READINGS)
def test_format_1_gives_what_the_result_gave_before_it_was_saved(kind):
    loaded = jv.load(FORMAT_1 / f"{kind}.jaxvol")
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[kind]
    assert type(loaded).__name__ == kind
    assert str(loaded)
    for name, values in expected.items():
        np.testing.assert_allclose(READINGS[kind][name](loaded), values, rtol=1e-9, err_msg=name)


def test_every_stored_name_of_a_status_or_a_result_is_still_known():
    assert set(saved_keys.STATUS_NAMES) == set(jv.Status.__members__)
    assert set(saved_keys.RESULT_KINDS) == set(KINDS) == set(READINGS)


def keys_of(record, path=()):
    """The path to every key in a record, apart from the positions in lists."""
    if isinstance(record, dict):
        for key, item in record.items():
            yield (*path, key)
            yield from keys_of(item, (*path, key))
    elif isinstance(record, list | tuple):
        for item in record:
            yield from keys_of(item, path)


@pytest.mark.parametrize("kind", READINGS)
def test_a_result_is_still_written_under_the_keys_of_format_1(kind, tmp_path):
    jv.load(FORMAT_1 / f"{kind}.jaxvol").save(tmp_path / "again")
    old, new = (archive.read(path)[1] for path in (FORMAT_1 / f"{kind}.jaxvol", tmp_path / "again"))
    assert set(keys_of(old)) <= set(keys_of(new))


def test_a_cloning_can_be_made_from_posteriors_with_another_covariance():
    saved = jv.load(FORMAT_1 / "Cloning.jaxvol")
    again = jv.Cloning(saved.posteriors, saved.covariance)
    np.testing.assert_array_equal(again.std_err, saved.std_err)
    assert jv.Cloning(posteriors=saved.posteriors, covariance="robust").covariance == "robust"
