"""`banded`: stratified on the second largest increment, and tilted in each stratum."""

from gpurare.methods.banded.method import Banded

__all__ = ["Banded"]
