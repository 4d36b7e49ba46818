"""The one door for input: checking, aligning, and the bundled series."""

import lazy_loader

# For ``jaxvol.datasets``, without making the errors import pandas.
__getattr__ = lazy_loader.attach(__name__, submodules=["datasets"])[0]
