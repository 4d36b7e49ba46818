"""The upper tail of a forecast is the loss of a short position."""

import numpy as np
import pandas as pd
import pytest
from arch.univariate import SkewStudent
from scipy import stats

import jaxvol as jv
from tests.rules.everything import fitted
from tests.support import S

SHAPE = [6, -0.5]


def skewed(sign=1, method="auto"):
    """A forecast under a skewed t, or with a sign of -1 that of the mirror image of the series."""
    fixed = [0.2 * sign, 0.1, 0.1, 0.8, SHAPE[0], SHAPE[1] * sign]
    return jv.fit(jv.GARCH(dist="skewt"), sign * S, fixed=fixed).forecast(3, method=method)


def test_the_first_step_under_a_skewed_t_is_archs():
    ahead, errors = skewed(), SkewStudent()
    quantile, sigma = errors.ppf(0.975, SHAPE), ahead.volatility[1]
    # The errors have mean zero, so the mean above a point is minus that below it.
    beyond = -errors.partial_moment(1, quantile, SHAPE) / 0.025
    assert ahead.value_at_risk(0.025, tail="upper")[1] == pytest.approx(0.2 + sigma * quantile)
    assert ahead.expected_shortfall(0.025, tail="upper")[1] == pytest.approx(0.2 + sigma * beyond)


@pytest.mark.parametrize("cumulative", [False, True])
def test_later_steps_are_the_upper_tail_of_the_paths(cumulative):
    ahead, options = skewed(), {"cumulative": cumulative, "tail": "upper"}
    last = ahead.paths.sum(axis=0) if cumulative else ahead.paths[-1]
    quantile = np.quantile(last, 0.99)
    assert ahead.value_at_risk(**options)[3] == pytest.approx(quantile)
    assert ahead.expected_shortfall(**options)[3] == pytest.approx(last[last > quantile].mean())


def test_resampled_residuals_give_the_lower_tail_of_the_mirror_image():
    ahead, mirror = skewed(method="historical"), skewed(-1, "historical")
    for name in ("value_at_risk", "expected_shortfall"):
        pd.testing.assert_series_equal(getattr(ahead, name)(tail="upper"), getattr(mirror, name)())
    pd.testing.assert_frame_equal(ahead.simulation_error(tail="upper"), mirror.simulation_error())
    upper = ahead.summary(tail="upper")
    pd.testing.assert_frame_equal(upper.table.iloc[:, -3:], mirror.summary().table.iloc[:, -3:])
    assert "short position" in upper.notes[0]
    assert upper.notes[0].partition("level.")[2] == mirror.summary().notes[0].partition("level.")[2]


def test_a_portfolios_upper_tail_is_the_lower_one_of_its_opposite():
    ahead, weights = fitted(jv.DCC(jv.GARCH())).forecast(2), np.array([1, -0.5, 2])
    for name in ("value_at_risk", "expected_shortfall"):
        measure = getattr(ahead, name)
        upper = measure(weights=weights, tail="upper")
        pd.testing.assert_series_equal(upper, measure(weights=-weights))
    first = ahead.portfolio(weights)
    normal = stats.norm(first.mean[1], first.volatility[1])
    assert upper[1] == pytest.approx(normal.expect(lb=normal.ppf(0.99), conditional=True))


def test_an_unknown_tail_is_refused():
    ahead = skewed()
    for method in (ahead.value_at_risk, ahead.simulation_error, ahead.summary):
        with pytest.raises(jv.InputError, match=r"tail.*'upper'"):
            method(tail="short")
