"""Find JAX's CUDA plugin. Run as a module, install it into the environment that is running."""

import ctypes
import subprocess
import sys
from importlib import metadata

_NO_PLUGIN = (
    "JAX's CUDA plugin exists only for Linux (on Windows, inside WSL 2), so nothing can be "
    "compiled for a GPU here. python -m experiments.gpu_check --stand-in checks a GPU's schedule "
    "on the CPU."
)


def has_driver() -> bool:
    """Whether NVIDIA's driver is installed, without which there is no GPU to use."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def why_missing() -> str | None:
    """Say why there is no plugin to compile with, or return None if there is one."""
    if sys.platform != "linux":
        return _NO_PLUGIN
    wanted = metadata.version("jaxlib")
    plugins = metadata.entry_points(group="jax_plugins")
    if any("cuda" in entry.name and entry.dist.version == wanted for entry in plugins):
        return None
    return f"JAX's CUDA plugin for jaxlib {wanted} is not installed. Run: make gpu-check"


def require_linux() -> None:
    """Exit with an explanation on a system for which there is no plugin."""
    if sys.platform != "linux":
        sys.exit(_NO_PLUGIN)


def requirements(driver: bool) -> list[str]:
    """List what pip must install. CUDA's libraries, of several GB, serve only a real GPU."""
    version = metadata.version("jaxlib")
    if driver:
        return [f"jax-cuda12-plugin[with-cuda]=={version}"]
    return [f"jax-cuda12-plugin=={version}", "nvidia-cuda-nvcc-cu12"]


if __name__ == "__main__":
    require_linux()
    pip = [sys.executable, "-m", "pip", "install", "--quiet"]
    sys.exit(subprocess.call([*pip, *requirements(has_driver())]))
