"""The package asks nothing of a model beyond the contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.models import base, catalogue
from jaxvol.models.base import Output
from tests.support import S, assert_same_fit


class Belief(NamedTuple):
    probabilities: jax.Array


class TwoRegimes(jv.Model):
    """A hidden Markov variance in continuous time: a vector state, a matrix product, time gaps."""

    uses_dt = True

    def parameters(self, regressors):
        variances = [jv.Parameter(name, 0, units=2, margin=1e-8) for name in ("calm", "wild")]
        return (*variances, jv.Parameter("rate", 0, margin=1e-8))

    def candidates(self, summary):
        return [{"calm": 0.5, "wild": 2.0, "rate": 0.1}]

    def begin(self, params, series, summary):
        return Belief(jnp.full(2, 0.5))

    def observe(self, params, state, row):
        stay = jnp.exp(-params["rate"] * row.dt)
        prior = (stay * jnp.eye(2) + (1 - stay) / 2) @ state.probabilities
        variances = jnp.stack([params["calm"], params["wild"]])
        joint = prior * jnp.exp(-0.5 * row.y**2 / variances) / jnp.sqrt(2 * jnp.pi * variances)
        return Belief(joint / joint.sum()), Output(jnp.log(joint.sum()), row.y, prior @ variances)


def test_a_filter_with_a_vector_state_and_time_gaps():
    dt = np.random.default_rng(0).integers(1, 4, len(S))

    def loglik(calm, wild, rate):
        densities, belief, total = stats.norm.pdf(S[:, None], 0, np.sqrt([calm, wild])), 0.5, 0
        for density, stay in zip(densities, np.exp(-rate * dt), strict=True):
            joint = (stay * belief + (1 - stay) / 2) * density
            belief, total = joint / joint.sum(), total + np.log(joint.sum())
        return total

    fit = jv.fit(TwoRegimes(), S, dt=dt)
    assert fit.loglikelihood == pytest.approx(loglik(*fit.params), rel=1e-12)
    for step in np.r_[np.eye(3), -np.eye(3)] * 0.01 * fit.std_err.to_numpy():
        assert loglik(*fit.params + step) < fit.loglikelihood
    assert "rate" in str(fit.summary())
    assert_same_fit(jv.fit_many(TwoRegimes(), np.tile(S[:, None], 30), dt=dt)[17], fit)


def test_what_such_a_model_lacks_is_said():
    with pytest.raises(jv.InputError, match="needs the time gaps"):
        jv.fit(TwoRegimes(), S)
    with pytest.raises(jv.InputError, match="dt is 0 at position 5"):
        jv.fit(TwoRegimes(), S, dt=np.arange(len(S)) != 5)
    with pytest.raises(jv.InputError, match=r"no place for the regressor mean\[x0\]"):
        jv.fit(TwoRegimes(), S, dt=1, mean_x=S**2)
    with pytest.raises(jv.InputError, match="cannot be simulated"):
        jv.simulate(TwoRegimes(), [1, 2, 0.1], 10, seed=0, dt=1)


class FixedT(jv.Distribution):
    def __init__(self, nu):
        self.nu = nu

    def logpdf(self, params, z):
        return jax.scipy.stats.t.logpdf(z, self.nu, scale=np.sqrt(1 - 2 / self.nu))


@pytest.mark.parametrize("nu", [5, 12])
def test_a_users_distribution_is_told_apart_by_its_attributes(nu):
    own = jv.fit(jv.GJR(dist=FixedT(nu)), S)
    built_in = jv.fit(jv.GJR(dist="t"), S, fixed={"nu": nu})
    np.testing.assert_allclose(own.params, built_in.params.drop("nu"), atol=1e-6)
    assert own.persistence == pytest.approx(built_in.persistence, abs=1e-6)


def test_a_users_own_names_mean_nothing_to_the_library():
    class Mine(jv.GARCH):
        absorbed = True

        def drift(self, params, x):
            return 1.0

        def lyapunov_exponent(self):
            return 0.0

    y, values = np.random.default_rng(0).normal(size=100), [0, 0.1, 0.25, 0.75]
    mine, plain = (jv.fit(model, y, fixed=values) for model in (Mine(), jv.GARCH()))
    assert mine.loglikelihood == plain.loglikelihood
    assert mine.lyapunov_exponent == plain.lyapunov_exponent
    assert not hasattr(jv.Model, "distribution")


def test_a_model_must_write_four_methods_and_a_variance_equation_five():
    assert jv.Model.__abstractmethods__ == {"parameters", "candidates", "begin", "observe"}
    five = {"variance_parameters", "starts", "news", "step", "persistence"}
    assert jv.VarianceModel.__abstractmethods__ == five


def test_the_released_names_can_be_imported_from_the_base_module():
    released = {
        *("Summary", "Description", "Regressors", "Row", "Series", "Output", "Params", "Scalar"),
        *("State", "Parameter", "Model", "fields_repr", "checked_model", "with_constants"),
        "summarize_residuals",
    }
    assert released <= set(base.__all__) <= set(vars(base))


def test_the_catalogue_has_the_models_means_and_distributions_and_nothing_else():
    for name in ("GARCH", "LogARCH", "DCC", "MultiLogARCH", "ARMA"):
        assert catalogue.find(name) is getattr(jv, name)
    for distribution in jv.models.distributions.BY_NAME.values():
        assert catalogue.find(type(distribution).__name__) is type(distribution)
    for name in ("Model", "VarianceModel", "Distribution", "Parameter", "Output", "Fit", "tuple"):
        assert catalogue.find(name) is None


def test_one_line_of_the_stub_registers_a_family(tmp_path, monkeypatch):
    listed, stub = catalogue.univariate(), tmp_path / "__init__.pyi"
    line = "from .models.garch import TwoRegimes as TwoRegimes\n"
    stub.write_text(catalogue._STUB.read_text(encoding="utf-8") + line, encoding="utf-8")
    monkeypatch.setattr(jv.models.garch, "TwoRegimes", TwoRegimes, raising=False)
    monkeypatch.setattr(catalogue, "_STUB", stub)
    monkeypatch.setattr(catalogue, "_modules", catalogue._modules.__wrapped__)
    assert catalogue.univariate() == [*listed, TwoRegimes]
