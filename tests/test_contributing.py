"""Follow CONTRIBUTING.md in a copy of the package."""

import shutil
import subprocess
import sys

import pytest

from tests.manual import GUIDE, ROOT, examples

USE = """
import numpy as np
import jaxvol as jv
from jaxvol.cli.main import main
from tests.models.test_qgarch import test_the_likelihood_is_that_of_a_plain_loop
from tests.support import dax

test_the_likelihood_is_that_of_a_plain_loop()
fit = jv.fit(jv.QGARCH(), dax())
fit.save("fit.jaxvol")
assert jv.load("fit.jaxvol").model == jv.QGARCH()
assert fit.forecast(3).variance.min() > 0
assert main(["fit", "jaxvol/data/dax.csv", "--model", "qgarch"]) == 0

squares, model = dax().to_numpy() ** 2, jv.ARCH(1, mean="zero")
centred = squares - squares.mean()
alpha = centred[1:] @ centred[:-1] / (centred @ centred)
expected = [squares.mean() * (1 - alpha), alpha]
fit = jv.fit(model, dax(), method="yule_walker")
np.testing.assert_allclose(fit.params, expected)
np.testing.assert_allclose(jv.estimate(model, dax(), method="yule_walker"), expected, rtol=1e-4)
assert "Yule-Walker" in str(fit)
assert jv.bootstrap(fit, draws=9, seed=0).std_err.min() > 0
"""


@pytest.mark.slow
def test_the_new_model_estimator_and_test_work(tmp_path):
    for folder in ("jaxvol", "experiments", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    model, registration, test, estimator = examples(GUIDE)
    method = "from jaxvol.estimators.yule_walker import YuleWalker\n"
    additions = {
        "jaxvol/models/qgarch.py": model,
        "jaxvol/__init__.pyi": registration,
        "tests/models/test_qgarch.py": test,
        "jaxvol/estimators/yule_walker.py": estimator,
        "jaxvol/estimators/methods.py": method + 'METHODS["yule_walker"] = [YuleWalker]\n',
    }
    for name, text in additions.items():
        with (tmp_path / name).open("a", encoding="utf-8") as file:
            file.write(text)
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "QGARCH" in done.stdout
