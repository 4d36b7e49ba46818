"""``GARCH.from_moments`` against the DAX worksheet and the textbook's formulas."""

import pytest

import jaxvol as jv


def test_the_worksheets_start():
    # The worksheet sets the excess kurtosis equal to the sample's raw one.
    start = jv.GARCH().from_moments(0.00035376720909099, 3 + 4.6161870555263)
    printed = {"omega": 0.000028959492044822, "alpha[1]": 0.21813969384208, "beta[1]": 0.7}
    assert start == pytest.approx(printed, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "options", "of_errors"),
    [
        (jv.GARCH(), {"beta": 0.9}, 3.0),
        (jv.ARCH(), {}, 3.0),
        (jv.GARCH(dist="t"), {"shape": {"nu": 8}}, 4.5),
    ],
)
def test_the_process_has_the_moments_asked_for(model, options, of_errors):
    found = model.from_moments(2.0, 6.0, **options)
    assert list(found) == list(model.parameter_names[1:])
    alpha = found["alpha[1]"]
    persistence = alpha + found.get("beta[1]", 0.0)
    assert found["omega"] / (1 - persistence) == pytest.approx(2.0, rel=1e-12)
    gap = 1 - persistence**2
    assert of_errors * gap / (gap - (of_errors - 1) * alpha**2) == pytest.approx(6.0, rel=1e-12)


def test_the_errors_own_kurtosis_needs_no_clustering():
    assert jv.ARCH().from_moments(2, 3) == pytest.approx({"omega": 2, "alpha[1]": 0}, abs=1e-7)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (jv.GARCH(2), {}, "not of GARCH"),
        (jv.IGARCH(), {}, "not of IGARCH"),
        (jv.ARCH(), {"beta": 0.5}, "beta has no effect"),
        (jv.GARCH(), {"beta": 1}, "below 1"),
        (jv.GARCH(), {"variance": 0}, "variance must be positive"),
        (jv.GARCH(), {"kurtosis": 1.6}, "add 3"),
        (jv.GARCH(), {"shape": {"nu": 5}}, "names no parameter"),
        (jv.GARCH(dist="t"), {}, "shape lacks 'nu'"),
        (jv.GARCH(dist="t"), {"shape": {"nu": 4}}, "no fourth moment"),
    ],
)
def test_moments_that_no_process_has_are_refused(model, arguments, message):
    with pytest.raises(jv.InputError, match=message):
        model.from_moments(**{"variance": 1, "kurtosis": 5} | arguments)
