"""Tell the user of a CUDA plugin that is installed, but that JAX does not use.

JAX then runs on the CPU. That is common on a hosted notebook, where installing a newer JAX leaves
the older plugin behind.
"""

import os
from functools import cache
from importlib.util import find_spec

import jax
from jaxlib.version import __version__ as jaxlib_version

from jaxvol.errors import warn

# Each plugin, and the extra of jaxvol that installs it.
_EXTRAS = {"jax-cuda13-plugin": "cuda13", "jax-cuda12-plugin": "cuda"}


@cache
def warn_if_unused() -> None:
    """Warn of an installed plugin, once in a process, when a large job has found no GPU."""
    if _gpu_is_ruled_out():
        return
    installed = {name: version for name in _EXTRAS if (version := _version(name))}
    if not installed:
        return
    # If one of two plugins matches, the other's version is not the cause.
    if _release(jaxlib_version) in map(_release, installed.values()):
        cause = (
            "Its version matches jaxlib's, so the likely cause is a missing GPU or an old driver. "
            "Run nvidia-smi to see both."
        )
    else:
        name, version = next(iter(installed.items()))
        cause = (
            f"The likely cause is that {name} has version {version}, and jaxlib {jaxlib_version}. "
            f'In the folder of jaxvol, run pip install ".[{_EXTRAS[name]}]", and restart Python.'
        )
    warn(
        "This job is large enough for a GPU, but runs on the CPU: a CUDA plugin is installed, and "
        f"JAX does not use it. {cause} To stay on the CPU in silence, set JAX_PLATFORMS to cpu.",
        RuntimeWarning,
    )


def _gpu_is_ruled_out() -> bool:
    """Whether the user has hidden the GPUs, or has named platforms that leave them out."""
    settings = jax.config.values
    named = settings.get("jax_platforms") or settings.get("jax_platform_name") or "gpu"
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return hidden or named.split(",")[0] not in ("gpu", "cuda")


def _version(plugin: str) -> str | None:
    """Return the version of a plugin, or None if it is not installed."""
    # Looking for the module is much quicker than importing the reader of metadata.
    if find_spec(plugin.replace("-", "_")) is None:
        return None
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(plugin)
    except PackageNotFoundError:
        return None


def _release(version: str) -> list[str]:
    """Return the three numbers of a version, which are all that JAX compares."""
    return version.partition("+")[0].split(".")[:3]
