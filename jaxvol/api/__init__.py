"""The functions that assemble the layers below into one call.

They have no logic of their own, apart from checking their arguments:

    fitting       ``fit`` and ``fit_many``
    simulating    ``simulate``
    indirect      ``indirect_inference``
    implied       the moments and the standard errors that given parameters imply
"""

from jaxvol.api.fitting import fit, fit_many
from jaxvol.api.simulating import simulate

__all__ = ["fit", "fit_many", "simulate"]
