"""The functions that assemble the layers below into one call.

fitting       ``fit`` and ``fit_many``
simulation    ``simulate``
indirect      ``indirect_inference``
"""

from jaxvol.api.fitting import fit, fit_many
from jaxvol.api.simulation import simulate

__all__ = ["fit", "fit_many", "simulate"]
