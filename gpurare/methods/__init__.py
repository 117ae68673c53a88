"""The estimators. Pass one as `method=` to set its options; its `name` alone gives the defaults."""

from gpurare.methods.asymmetric import Asymmetric
from gpurare.methods.banded import Banded
from gpurare.methods.base import Method
from gpurare.methods.blanchet_glynn import BlanchetGlynn
from gpurare.methods.conditional import Conditional
from gpurare.methods.crude import Crude
from gpurare.methods.dynamic import Dynamic
from gpurare.methods.siegmund import Siegmund
from gpurare.methods.sisr import Sisr
from gpurare.methods.sisr_guided import SisrGuided
from gpurare.methods.twist import Twist

__all__ = [
    "Asymmetric",
    "Banded",
    "BlanchetGlynn",
    "Conditional",
    "Crude",
    "Dynamic",
    "Siegmund",
    "Sisr",
    "SisrGuided",
    "Twist",
]

_BY_NAME: dict[str, type[Method]] = {globals()[name].name: globals()[name] for name in __all__}
