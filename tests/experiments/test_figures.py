import numpy as np
import pandas as pd

from experiments import garch_diffusion, weighted_bootstrap


def test_an_estimate_with_no_standard_error_is_a_miss():
    miss = pd.DataFrame({"theta": [1.9, -2.0, -3.0, 2.0, 0.0]})
    std_err = pd.DataFrame({"theta": [1.0, 1.0, 1.0, 1.0, np.nan]})
    shares = garch_diffusion.outcomes(miss, std_err).loc["theta"].to_dict()
    assert shares == {"coverage": 0.2, "too low": 0.4, "too high": 0.2, "no std. error": 0.2}


def test_the_normal_approximation_follows_its_formula():
    paths = np.random.default_rng(0).normal(size=(23, 2))
    estimates = pd.DataFrame([[0.5, 0.1, 0.2, 0.3], [1.0, 0.3, 0.0, 0.1]])
    found = weighted_bootstrap.normal_variances(paths, estimates)
    for r, beta in enumerate(estimates.to_numpy()):
        rows = [np.r_[1, paths[t - 3 : t, r][::-1] ** 2] for t in range(3, 23)]
        information = np.mean([np.outer(z, z) / (z @ beta) ** 2 for z in rows], axis=0)
        np.testing.assert_allclose(found.loc[r], 2 * np.diag(np.linalg.inv(information)))
