"""Validation and alignment of the user's input, and the bundled data.

``tables`` turns each argument into a labelled matrix. ``panel`` aligns those matrices, checks each
series and pads it into the arrays of ``series``, which the filter reads.
"""

import lazy_loader

# For ``jaxvol.datasets``, without making the errors import pandas.
__getattr__ = lazy_loader.attach(__name__, submodules=["datasets"])[0]
