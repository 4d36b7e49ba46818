"""Whole scripts from a new process, beside the same work by a peer: ``scripts [name ...]``.

Each figure is the processor time of the process, from its start to its exit. jaxvol runs twice in
each round: with an empty cache, and then with the cache that this left. The peer keeps any cache
of its own warm throughout.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import NamedTuple

from experiments import sources

ROUNDS = 3
DAX = Path(__file__).parents[2] / "jaxvol" / "data" / "dax.csv"
_HEAD = """
import warnings
import numpy as np
import pandas as pd
warnings.simplefilter("ignore")
prices = pd.read_csv({path!r}, index_col=0)
returns = 100 * np.log(prices).diff().iloc[1:]
y = returns.iloc[:, -1]
"""
_COUNTED = """
import atexit, sys, jax.monitoring
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
atexit.register(lambda: print(sum("backend_compile" in x for x in events), file=sys.stderr))
import jaxvol as jv
"""
_ARCH = "from arch import arch_model\n"


class Script(NamedTuple):
    """One task, written for jaxvol and for a peer. ``file`` holds its prices."""

    title: str
    file: Path
    ours: str
    peer: str = ""
    theirs: str = ""


SCRIPTS = {
    "one": Script(
        "One GJR-t fit with its summary",
        DAX,
        "print(jv.fit(jv.GJR(dist='t'), y).summary())",
        "arch",
        _ARCH + "print(arch_model(y, o=1, dist='t').fit(disp='off').summary())",
    ),
    "twelve": Script(
        "Twelve models ranked",
        DAX,
        """
dists = "normal", "t", "skewt", "ged"
print(jv.select([kind(dist=d) for kind in (jv.GARCH, jv.GJR, jv.EGARCH) for d in dists], y))
""",
        "arch",
        _ARCH
        + """
for vol, o in ("GARCH", 0), ("GARCH", 1), ("EGARCH", 1):
    for dist in "normal", "t", "skewt", "ged":
        print(arch_model(y, vol=vol, o=o, dist=dist).fit(disp="off").aic)
""",
    ),
    "thirty": Script(
        "GJR-t for thirty stocks, with standard errors",
        sources.folder() / "dow30.csv",
        "print(jv.fit_many(jv.GJR(dist='t'), returns).std_err)",
        "arch",
        _ARCH
        + """
for _, column in returns.items():
    print(arch_model(column.dropna(), o=1, dist="t").fit(disp="off").std_err)
""",
    ),
    "bootstrap": Script(
        "A fit and 999 residual draws",
        DAX,
        "print(jv.bootstrap(jv.fit(jv.GARCH(), y), scheme='residual', seed=0).conf_int())",
        "arch",
        _ARCH
        + """
fit = arch_model(y).fit(disp="off")
mu, omega, alpha, beta = fit.params
shocks = np.random.default_rng(0).choice(fit.std_resid, (len(y), 999))
variance = np.full(999, fit.conditional_volatility.iloc[0] ** 2)
for t in range(len(y)):
    shocks[t] *= np.sqrt(variance)
    variance = omega + alpha * shocks[t] ** 2 + beta * variance
draws = pd.DataFrame([arch_model(mu + e).fit(disp="off").params for e in shocks.T.copy()])
print(draws.quantile([0.025, 0.975]))
""",
    ),
    "rolling": Script(
        "1,000 daily refits",
        sources.folder() / "ndx_daily.csv",
        "print(jv.rolling(jv.GARCH(), y.to_numpy()[-2000:], window=1000).variance)",
        "arch",
        _ARCH
        + """
windows = np.lib.stride_tricks.sliding_window_view(y.to_numpy()[-2000:-1], 1000)
print([arch_model(w).fit(disp="off").forecast().variance.iloc[-1, 0] for w in windows])
""",
    ),
    "dcc": Script(
        "DCC of thirty stocks, estimates alone",
        sources.folder() / "dow30.csv",
        "print(jv.fit(jv.DCC(jv.GARCH()), returns.dropna()).params)",
        "multiarch",
        "from multiarch import DCC\nprint(DCC(returns.dropna()).fit(se=None).params)",
    ),
    "risk": Script(
        "A fit, its diagnostics and a ten-day VaR",
        DAX,
        "fit = jv.fit(jv.GJR(dist='t'), y)\nprint(fit.diagnostics(), fit.forecast(10).summary())",
    ),
    "simulate": Script(
        "A simulated path",
        DAX,
        "print(jv.simulate(jv.GARCH(), [0.0, 0.1, 0.1, 0.8], 1000, seed=0))",
    ),
    "log-garch": Script("A log-GARCH fit", DAX, "print(jv.fit(jv.LogGARCH(), y).summary())"),
    "log-arch": Script("A log-ARCH fit", DAX, "print(jv.fit(jv.LogARCH(5), y).summary())"),
    "cloning": Script(
        "A first cloning run",
        DAX,
        "print(jv.data_clone(jv.GARCH(), y, clones=10, seed=0).summary())",
    ),
    "command": Script(
        "jaxvol forecast",
        DAX,
        f"from jaxvol.cli.main import main\nmain(['forecast', {str(DAX)!r}])",
    ),
}


def timed(code: str, cache: str) -> tuple[float, str]:
    """The processor seconds of a new process, and what it wrote to its standard error."""

    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, environment = used(), os.environ | {"JAXVOL_CACHE": cache}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return used() - before, done.stderr


def measure(script: Script, rounds: int = ROUNDS) -> None:
    """Print the median times of the rounds, and the median of each round's ratio to the peer."""
    if not script.file.exists():
        print(f"{script.title} is left out: set JAXVOL_DATA to the folder with {script.file.name}.")
        return
    head = _HEAD.format(path=str(script.file))
    # Bring the libraries into the file cache, and let the peer fill any cache of its own.
    timed(head + _COUNTED + "jv.fit\n" + (script.theirs if script.peer != "arch" else _ARCH), "off")
    empty, second, peer = [], [], []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            empty.append(timed(head + _COUNTED + script.ours, cache))
            peer += [timed(head + script.theirs, "off")[0]] if script.peer else []
            second.append(timed(head + _COUNTED + script.ours, cache))
    print(script.title + (f"; {script.peer} takes {median(peer):.1f} s" if peer else ""))
    for label, runs in (("empty cache", empty), ("second run", second)):
        line = f"  {label:<12}{median(seconds for seconds, _ in runs):5.1f} s"
        if peer:
            ratio = median(run[0] / theirs for run, theirs in zip(runs, peer, strict=True))
            line += f", {ratio:.2f} times {script.peer}'s"
        print(f"{line}, {runs[-1][1].split()[-1]} compilations", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or SCRIPTS:
        measure(SCRIPTS[name])
