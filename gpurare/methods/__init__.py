"""The estimators. Pass one as `method=` to set its options; its `name` alone gives the defaults."""

from gpurare.methods.asymmetric import Asymmetric
from gpurare.methods.banded.method import Banded
from gpurare.methods.base import Method as Method
from gpurare.methods.blanchet_glynn.method import BlanchetGlynn
from gpurare.methods.conditional import Conditional
from gpurare.methods.crude import Crude
from gpurare.methods.dynamic import Dynamic
from gpurare.methods.shifted.method import Shifted
from gpurare.methods.siegmund import Siegmund
from gpurare.methods.sisr.method import Sisr
from gpurare.methods.sisr_guided import SisrGuided
from gpurare.methods.transform import Transform
from gpurare.methods.twist import Twist

__all__ = [
    "Asymmetric",
    "Banded",
    "BlanchetGlynn",
    "Conditional",
    "Crude",
    "Dynamic",
    "Shifted",
    "Siegmund",
    "Sisr",
    "SisrGuided",
    "Transform",
    "Twist",
]
