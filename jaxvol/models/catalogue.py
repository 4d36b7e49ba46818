"""The built-in descriptions, by the names under which they are saved."""

from jaxvol.models.aparch import APARCH
from jaxvol.models.cogarch import COGARCH
from jaxvol.models.diffusion import GARCHDiffusion
from jaxvol.models.distributions import GED, Normal, SkewT, StudentT
from jaxvol.models.egarch import EGARCH
from jaxvol.models.garch import ARCH, GARCH, GJR, IGARCH
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.loggarch import LogGARCH
from jaxvol.models.log.multi_loggarch import MultiLogARCH, MultiLogGARCH
from jaxvol.models.means import ARMA
from jaxvol.models.multivariate import CCC, DCC

UNIVARIATE = (GARCH, ARCH, IGARCH, GJR, EGARCH, APARCH, LogGARCH, LogARCH, COGARCH, GARCHDiffusion)
_PARTS = (ARMA, Normal, StudentT, SkewT, GED)
CLASSES: dict[str, type] = {
    kind.__name__: kind for kind in (*UNIVARIATE, CCC, DCC, MultiLogGARCH, MultiLogARCH, *_PARTS)
}
