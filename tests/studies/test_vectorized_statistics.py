"""A statistic of many samples at once, against the same one of each sample and plain NumPy."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

MODEL, PARAMS = jv.ARCH(mean="zero"), [1, 0.3]
DESIGN = {"nobs": 60, "reps": 150, "seed": 3}


def study(statistic, **options):
    return jv.monte_carlo(MODEL, PARAMS, statistic=statistic, vectorized=True, **DESIGN | options)


def samples():
    return jv.simulate(MODEL, PARAMS, **DESIGN).returns


def of_either_shape(y, seed, params, variance):
    scaled = (y**2 / variance).mean(axis=0) * params["omega"]
    return {"scaled": scaled, "high": y.max(axis=0) > 2.5, "seed": seed % 1000}


@pytest.mark.parametrize("chunk_size", [None, 1, 47])
def test_it_gives_what_a_statistic_of_each_sample_does(chunk_size):
    singly = jv.monte_carlo(MODEL, PARAMS, statistic=of_either_shape, **DESIGN)
    together = study(of_either_shape, chunk_size=chunk_size)
    pd.testing.assert_frame_equal(together.to_frame(), singly.to_frame(), rtol=1e-12)
    np.testing.assert_array_equal(together.estimates["high"], samples().max(axis=0) > 2.5)


def test_it_gets_many_samples_a_call_and_may_return_a_vector_or_a_frame():
    shapes = []

    def last(y):
        shapes.append(y.shape)
        return y[-1]

    np.testing.assert_array_equal(study(last).estimates["statistic"], samples()[-1])
    assert shapes == [(60, 150)]
    frame = study(lambda y: pd.DataFrame(y[:2].T, columns=["a", "b"])).estimates
    np.testing.assert_array_equal(frame[["a", "b"]], samples()[:2].T)


def test_the_tables_of_a_joint_model_have_their_samples_last():
    model = jv.CCC(MODEL)
    params = {"omega": 1, "alpha[1]": 0.3, "rho": [[1, 0.5], [0.5, 1]]}
    found = [
        jv.monte_carlo(model, params, statistic=lambda y: {"x": y[4, 1]}, vectorized=flag, **DESIGN)
        for flag in (True, False)
    ]
    pd.testing.assert_frame_equal(*(each.estimates for each in found))


@pytest.mark.parametrize("how", ["raises", "missing"])
def test_a_bad_sample_fails_alone(how):
    def first(y):
        if how == "raises" and (y[0] > 1.5).any():
            raise jv.InputError("Too high.")
        return pd.Series(y[0], dtype="Float64").mask(y[0] > 1.5)

    is_bad = samples()[0] > 1.5
    with pytest.warns(jv.ConvergenceWarning, match=f"{is_bad.sum()} failed"):
        found = study(first)
    np.testing.assert_array_equal(found.converged, ~is_bad)
    np.testing.assert_array_equal(
        found.estimates["statistic"], np.where(is_bad, np.nan, samples()[0])
    )
    assert ("Too high" in found.status[is_bad].iloc[0]) == (how == "raises")


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda y: y.mean(), r"shape \(\), not \(150,\)"),
        (lambda y: {"mean": y.mean(axis=1)}, r"'mean' has shape \(60,\), not \(150,\)"),
        (lambda y: {"word": ["a"] * y.shape[1]}, "must give numbers"),
        (lambda y: {}, "no values"),
        (None, "no effect without statistic"),
    ],
)
def test_anything_but_a_number_for_each_sample_is_refused(statistic, message):
    with pytest.raises(jv.InputError, match=message):
        study(statistic)


def test_a_grid_resumes_from_its_checkpoint_which_serves_no_other_statistic(tmp_path):
    counts = []

    def first(y):
        counts.append(np.size(y[0]))
        return y[0]

    design = DESIGN | {"grid": {"omega": [1]}, "statistic": first, "checkpoint": tmp_path}
    jv.monte_carlo_grid(MODEL, PARAMS, vectorized=True, **design | {"reps": 100})
    again = jv.monte_carlo_grid(MODEL, PARAMS, vectorized=True, **design)
    np.testing.assert_array_equal(again[1].estimates["statistic"], samples()[0])
    assert counts == [100, 3, 50]
    with pytest.raises(jv.InputError, match="another design"):
        jv.monte_carlo_grid(MODEL, PARAMS, **design)


def test_a_column_from_a_statistic_that_is_not_vectorized_is_named():
    with pytest.raises(jv.InputError, match="'all' is of type ndarray"):
        jv.monte_carlo(MODEL, PARAMS, statistic=lambda y: {"one": y[0], "all": y}, **DESIGN)
