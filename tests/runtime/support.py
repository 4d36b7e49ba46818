"""Counting compilations, here and in a new process."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax.monitoring

import jaxvol as jv

PROLOGUE = """
import json, sys
import jax, jax.monitoring
import jaxvol as jv
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
y = jv.to_returns(jv.datasets.dax(), percent=True)
def report(*values):
    counts = {x: sum(x in name for name in events) for x in ("to_mlir", "backend_compile")}
    print(json.dumps([list(values), counts["to_mlir"], counts["backend_compile"]]))
"""


@contextmanager
def lowerings():
    """The names of the programs that are traced and handed to the compiler, or to its cache."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if "to_mlir" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def in_new_process(code, cache, *arguments, source=Path(jv.__file__).parents[1], **variables):
    """What the code reports, the programs that it traced, and those that it compiled."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAXVOL_")} | variables
    environment |= {} if cache is None else {"JAXVOL_CACHE": str(cache)}
    command = [sys.executable, "-c", PROLOGUE + code, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=source, env=environment)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return json.loads(done.stdout)
