"""Bootstraps of multivariate fits."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

import jaxvol as jv
from jaxvol.multivariate import refitting
from tests.multivariate import plain
from tests.multivariate.plain import MARGIN, dcc_sample, log_sample

Y, DRAWS = dcc_sample(), 96
SECOND_STEP = ["rho[A,B.x]", "rho[A,C]", "rho[B.x,C]", "a", "b"]


@cache
def fitted():
    return jv.fit(jv.DCC(MARGIN), Y)


@cache
def draws(scheme="uniform"):
    return jv.bootstrap(fitted(), scheme=scheme, draws=DRAWS, seed=0)


def test_small_weights_give_the_two_step_standard_errors():
    """Without the serial correlation of the shocks' products, those of rho would be halved."""
    ratios = draws().std_err / fitted().std_err
    assert draws().converged.all()
    assert np.abs(np.log(ratios)).max() < 3.5 / np.sqrt(2 * DRAWS)


def test_resampled_rows_give_the_spread_of_a_monte_carlo_study():
    study = jv.monte_carlo(fitted().model, fitted().params, nobs=len(Y), reps=DRAWS, seed=0)
    ratios = (draws("residual").std_err / study.estimates.std())[SECOND_STEP[:4]]
    assert np.abs(np.log(ratios)).max() < 3.5 / np.sqrt(DRAWS)


def test_a_rebuilt_table_is_the_fitted_model_run_on_rows_of_its_residuals():
    tables, params = refitting.resampled_tables(refitting.fitted_state(fitted())), fitted().params
    y = tables.block(0, 0)[:50, :, 3]
    z = y / plain.margin_sigma(y, params[:9])
    matrices, _ = plain.correlations(z, params["a"], params["b"], target=fitted().rho.to_numpy())
    errors = np.array([np.linalg.solve(sqrtm(r), row) for r, row in zip(matrices, z, strict=True)])
    assert np.abs(errors[:, None] - tables.pool).max(axis=2).min(axis=1).max() < 1e-9


def test_each_margin_of_a_ragged_table_takes_its_own_rows_of_the_weights():
    y = Y.copy()
    y.iloc[:50, 1] = np.nan
    fit = jv.fit(jv.CCC(MARGIN), y, fixed={"C.beta[1]": 0.8})
    weights = pd.DataFrame(np.random.default_rng(0).exponential(size=(len(y), 3)), y.index)
    found = jv.bootstrap(fit, scheme=weights)
    alone = jv.bootstrap(fit.margins["B.x"], scheme=weights)
    np.testing.assert_allclose(found.estimates.iloc[:, 3:6], alone.estimates, atol=1e-6)
    assert (found.estimates["C.beta[1]"] == 0.8).all()
    assert jv.bootstrap(fit, scheme="residual", draws=3, seed=0).converged.all()


def test_a_draw_depends_on_its_number_alone_and_resumes(tmp_path):
    options = {"scheme": "uniform", "seed": 0, "checkpoint": tmp_path}
    jv.bootstrap(fitted(), draws=5, chunk_size=3, **options)
    resumed = jv.bootstrap(fitted(), draws=9, **options)
    np.testing.assert_allclose(resumed.estimates, draws().estimates[:9], atol=1e-6)
    with pytest.raises(jv.InputError, match="another design"):
        jv.bootstrap(fitted(), draws=9, **options | {"scheme": "residual"})


def test_functions_and_studentised_intervals_survive_a_file_and_a_pickle(tmp_path):
    total = draws().apply("persistence")
    np.testing.assert_allclose(total.estimates.iloc[:, 0], draws().estimates.eval("a + b"))
    lower, upper = total.conf_int(kind="studentized").iloc[0]
    assert lower < fitted().persistence < upper
    total.save(tmp_path / "draws")
    for copy in (jv.load(tmp_path / "draws"), pickle.loads(pickle.dumps(total))):
        assert (type(copy), str(copy)) == (jv.MultiBootstrap, str(total))
        assert copy.conf_int(kind="studentized").iloc[0].tolist() == [lower, upper]


@pytest.mark.slow
def test_the_draws_of_a_log_garch_keep_its_constraints(tmp_path):
    def gap(p):
        return p["B.beta[1]"] - p["A.beta[1]"] - 0.15

    fit = jv.fit(jv.MultiLogGARCH(), log_sample(), constraints=gap)
    with pytest.warns(jv.BoundaryWarning):
        found = jv.bootstrap(fit, scheme="residual", draws=4, seed=0)
    assert found.converged.all()
    assert gap(found.estimates).min() >= -1e-9
    fit.save(tmp_path / "fit")
    with pytest.raises(jv.InputError, match="loaded from a file"):
        jv.bootstrap(jv.load(tmp_path / "fit"), seed=0)


def test_a_sampler_of_negative_weights_is_refused():
    def sampler(key, nobs):
        return jax.random.uniform(key, (nobs,), minval=-0.001)

    with pytest.raises(jv.InputError, match="not negative"):
        jv.bootstrap(fitted(), scheme=sampler, draws=4, seed=0)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(jv.InputError, match="bootstrap of one series"):
        draws().forecast(2)
    with pytest.raises(jv.InputError, match="no free parameter"):
        jv.bootstrap(jv.fit(fitted().model, Y, fixed=fitted().params), seed=0)
    constant = jv.bootstrap(jv.fit(jv.CCC(MARGIN), Y), draws=2, seed=0)
    with pytest.raises(jv.InputError, match="have no persistence"):
        constant.apply("persistence")
