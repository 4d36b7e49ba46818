"""The switch for keeping compiled code on disk. It works before JAX is imported, and after."""

import os
import sys
from pathlib import Path

from jaxvol.data.errors import InputError, shown


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later processes need not make it again.

    It turns on JAX's persistent cache for the whole process. Call it first: once JAX is imported,
    it is too late to quieten XLA's log, in which jaxlib 0.10 reports a harmless error at each hit.

    Args:
        folder: Where. By default ``JAX_COMPILATION_CACHE_DIR``, or else ``jaxvol`` in the user's
            cache folder. The code in it is run, so only you should be able to write there.

    Returns:
        The folder, which can be deleted at any time; None if that variable is set but empty.
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"folder must be a path; got {shown(folder)}.")
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    chosen = os.fspath(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "jaxvol")
    if folder is None and os.environ.get("JAX_COMPILATION_CACHE_DIR") == "":
        return None
    # Worker processes inherit the environment.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = chosen = os.path.expanduser(chosen)
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if jax := sys.modules.get("jax"):
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        jax.config.update("jax_compilation_cache_dir", chosen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
        reset_cache()
    return Path(chosen)
