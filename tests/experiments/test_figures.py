import numpy as np
import pandas as pd

from experiments import garch_diffusion


def test_an_estimate_with_no_standard_error_is_a_miss():
    miss = pd.DataFrame({"theta": [1.9, -2.0, -3.0, 2.0, 0.0]})
    std_err = pd.DataFrame({"theta": [1.0, 1.0, 1.0, 1.0, np.nan]})
    shares = garch_diffusion.outcomes(miss, std_err).loc["theta"].to_dict()
    assert shares == {"coverage": 0.2, "too low": 0.4, "too high": 0.2, "no std. error": 0.2}
