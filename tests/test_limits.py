"""Input past each stated limit is refused quickly, in a process whose memory is capped."""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

# Each call, with what its refusal must say.
CALLS = {
    "jv.GARCH(p=10**9)": "limited to 100",
    "jv.ARMA(ar=10**9)": "limited to 100",
    "jv.LogARCH(lags=10**9)": "limited to 1000",
    "jv.MultiLogGARCH(q=10**9)": "limited to 100",
    "jv.fit(Wide(10**4), y)": "a fit with 10,002 parameters",
    "jv.loglik(Wide(10**9), [], y)": "1,000,000,002 parameters",
    "jv.fit(jv.LogARCH(lags=300), y)": "the limit is 256",
    "jv.fit(jv.MultiLogGARCH(), wide[:, :30])": "the limit is 256",
    "jv.fit(jv.GARCH(), y[:7])": "needs at least 8",
    "jv.fit(jv.GARCH(), np.broadcast_to(1.0, 10**9))": "A series as long as y",
    "jv.fit(jv.GARCH(), range(10**12))": "A series as long as y",
    "jv.fit_many(jv.GARCH(), np.broadcast_to(y[:, None], (1000, 10**9)))": "columns of panel",
    "jv.fit(jv.GARCH(), 1e31 * y)": "outside the limits",
    "jv.monte_carlo(jv.GARCH(), params, nobs=100, reps=2**31, seed=0)": "limited to 2147483647",
    "jv.monte_carlo(jv.GARCH(), params, nobs=100, reps=10**9, seed=0)": "This study would take",
    "jv.monte_carlo(jv.GARCH(), params, nobs=10**10, reps=2, seed=0)": "would take",
    "jv.bootstrap(fit, draws=10**9, seed=0)": "This bootstrap would take",
    "jv.simulate(jv.GARCH(), params, 10**5, reps=10**4, seed=0)": "This simulation would take",
    "fit.forecast(10_001)": "limited to 10000",
    "fit.forecast(10_000, reps=10**6)": "would take",
    "jv.data_clone(jv.GARCH(), y, clones=10**6 + 1, seed=0)": "limited to 1000000",
    "jv.posterior(jv.GARCH(), y, chains=1025, seed=0)": "limited to 1024",
    "jv.posterior(jv.GARCH(), y, draws=10**9, seed=0)": "would take",
    "jv.read_series('large.csv')": "the limit is 1,000,000,000",
    "jv.read_series('long.csv')": "the limit is 20,000,000",
    "jv.read_series('wide.csv')": "longer than the limit",
    "jv.read_series('packed.xlsx')": "the limit is 250,000,000",
}
SCRIPT = """
import json, os, resource, signal, sys, zipfile
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # Each thread takes address space.
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
import numpy as np
import jaxvol as jv

class Wide(jv.GARCH):
    def variance_parameters(self):
        return [jv.Parameter("omega", 0, units=2), jv.Parameter("w", shape=self.size)]

    def __init__(self, size):
        super().__init__()
        self._set("size", size)

wide = np.random.default_rng(0).standard_normal((1000, 70))
y, params = wide[:, -1].copy(), [0, 0.1, 0.1, 0.8]
fit = jv.fit(jv.ARCH(), y, method="linear")
[getattr(jv, name) for name in jv.__all__]
with open("large.csv", "wb") as file:
    file.truncate(10**9 + 1)
with open("long.csv", "wb") as file, open("wide.csv", "wb") as other:
    file.write(b"1\\n" * 20_000_001), other.write(b"1," * 1_100_000)
with zipfile.ZipFile("packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
    book.writestr("xl/workbook.xml", bytes(250_000_001))
for call in sys.argv[1:]:
    # Ten seconds of the processor's time end the process, however busy the machine is.
    signal.setitimer(signal.ITIMER_PROF, 10)
    try:
        eval(call)
    except Exception as error:
        print(json.dumps([call, f"{type(error).__name__}: {error}"]), flush=True)
signal.setitimer(signal.ITIMER_PROF, 0)
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    command = [sys.executable, "-c", SCRIPT, *CALLS]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize(("call", "words"), CALLS.items(), ids=list(CALLS))
def test_it_is_refused(refusals, call, words):
    assert refusals[call].startswith("InputError")
    assert words in refusals[call]
