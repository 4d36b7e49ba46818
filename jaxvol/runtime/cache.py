"""Where compiled code is kept on disk. This module works without JAX."""

import os
from pathlib import Path

from jaxvol.errors import InputError, shown

VARIABLE = "JAXVOL_CACHE"
_OFF = ("", "0", "off", "false", "no", "none")
_ON = ("1", "on", "true", "yes")


def cache_folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off.

    It is the folder that ``JAXVOL_CACHE`` names, or else ``jaxvol`` under the user's cache folder.
    """
    chosen = os.environ.get(VARIABLE, "on")
    if chosen.lower() in _OFF:
        return None
    if chosen.lower() not in _ON:
        return Path(os.path.expanduser(chosen))
    import platformdirs

    folder = platformdirs.user_cache_path("jaxvol", appauthor=False)
    # A user with no home gets a path that begins with a literal "~".
    return folder if folder.is_absolute() else None


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Choose the folder in which compiled code is kept for later processes.

    The cache is on without this call, in ``jaxvol`` under the user's cache folder. The call sets
    the environment variable ``JAXVOL_CACHE``, so that worker processes use the same folder. Set
    that variable to ``off`` to keep nothing.

    Parameters
    ----------
    folder : str or path-like, default None
        The folder, which is created when the first program is stored. A leading ``~`` is expanded.
        By default it is the one that ``JAXVOL_CACHE`` or else ``JAX_COMPILATION_CACHE_DIR`` names,
        or else the usual one.

    Returns
    -------
    pathlib.Path or None
        The folder, which can be deleted at any time. None if no folder is given and the variable
        turns the cache off, as an empty value does.

    Raises
    ------
    InputError
        If ``folder`` is not a path.

    Examples
    --------
    A script needs one line, such as ``jv.use_cache("~/scratch/jaxvol")``. This example uses a
    temporary folder, and restores the environment afterwards.

    >>> import jaxvol as jv
    >>> import os, tempfile
    >>> from unittest.mock import patch
    >>> with tempfile.TemporaryDirectory() as scratch, patch.dict(os.environ):
    ...     folder = jv.use_cache(os.path.join(scratch, "compiled"))
    ...     print(folder.name, os.environ["JAXVOL_CACHE"] == str(folder))
    compiled True
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"folder must be a path; got {shown(folder)}.")
    if not folder and VARIABLE not in os.environ:
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if folder == "":
            os.environ[VARIABLE] = "off"
    if folder:
        os.environ[VARIABLE] = os.path.abspath(os.path.expanduser(folder))
    return cache_folder()
