"""Run the benchmarks, each in a new process on one core, or on two for a cluster.

python -m experiments.benchmarks [part ...]
"""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

PROCESSORS = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
# The processors of a local cluster's workers.
WORKERS = ",".join(map(str, PROCESSORS[:2])) or "any"
PARTS = {
    "scripts": [("scripts", "")],
    "batches": [("fits", "batches"), ("chart", "")],
    "limit": [("limit", "")],
    "custom": [("fits", "custom")],
    "cores": [("cores", " ".join(map(str, PROCESSORS[:2])))],
    "single": [("fits", "single")],
    "routes": [("routes", "costs"), ("routes", "lengths")],
    "schedules": [("schedules", "")],
    "studies": [("studies", "")],
    "cloning": [("cloning", "race"), ("cloning", "growth")],
    "log-garch": [("log_garch", "")],
    "gets": [("gets", "")],
    "rolling": [("rolling", "")],
    "panels": [
        *(("panels", part) for part in ("origins", "simulated", "stocks")),
        ("panels", f"stocks {' '.join(map(str, PROCESSORS[:2]))}"),
        *(("panels", f"memory {series}") for series in (30, 300, 3000)),
    ],
    "files": [("files", "")],
    "correlations": [("correlations", size) for size in ("dow", "12", "25", "50", "100")],
    "other-models": [("other_models", x) for x in ("batches", "warm", "first", "composite")],
    "joint-studies": [("joint_studies", "")],
    "diffusion": [("diffusion", job) for job in ("races", "2000", "20000", "200000")],
    "models": [("routes", "models")],
    "weights": [("weights", "")],
    "cluster": [("cluster", f"transfer {WORKERS}")],
    "million": [("cluster", f"million {WORKERS}")],
    "growth": [
        ("growth", f"{series} {nobs}")
        for series, nobs in [(4096, 1000), (40960, 1000), (272, 1000), (272, 10000), (272, 100000)]
    ],
}


def processor() -> str:
    """The processor's name."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main(parts: list[str]) -> None:
    """Run these parts, or all."""
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"No part named {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    if PROCESSORS:
        os.sched_setaffinity(0, PROCESSORS[:1])
    packages = ", ".join(f"{name} {version(name)}" for name in ("jaxlib", "arch", "scivol"))
    cores = "one core" if PROCESSORS else "all cores, since this system cannot pin a process"
    print(f"{processor()}, {cores}; Python {platform.python_version()}, {packages}", flush=True)
    # The peers get their BLAS at its best, and we get no compiled code from an earlier run.
    unset = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR", "JAXVOL_ROUTE")
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment |= {name: value for name, value in os.environ.items() if name not in unset}
    environment["JAXVOL_CACHE"] = "off"
    # JAX starts only in the children, since a process keeps its claim on a GPU's memory.
    device = "import jax; print('JAX runs on', jax.devices()[0].device_kind)"
    subprocess.run([sys.executable, "-c", device], check=True, env=environment)
    for part in parts or PARTS:
        print(f"\n## {part}", flush=True)
        for module, arguments in PARTS[part]:
            command = [sys.executable, "-m", f"experiments.benchmarks.{module}", *arguments.split()]
            subprocess.run(command, check=True, env=environment)


if __name__ == "__main__":
    main(sys.argv[1:])
