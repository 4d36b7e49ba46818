import pandas as pd

from experiments.compare_maxima import compare


def test_only_certified_changes_beyond_rounding_are_counted():
    old = pd.DataFrame({"loglik": -100.0, "converged": [True] * 4 + [False], "passes": 10})
    new = pd.DataFrame(
        {
            "loglik": [-100.5, -99.0, -100 - 1e-9, -107.0, -103.0],
            "converged": [True, True, True, False, True],
            "passes": 8,
        }
    )
    assert compare(old, new).to_dict() == {
        "fits": 5,
        "lower": 1,
        "higher": 1,
        "largest fall": "5.0e-01",
        "certificates lost": 1,
        "certificates gained": 1,
        "passes a fit": "10.0 to 8.0",
    }
