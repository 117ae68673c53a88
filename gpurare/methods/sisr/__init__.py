"""`sisr`: sequential importance sampling with resampling."""

from gpurare.methods.sisr.method import Sisr

__all__ = ["Sisr"]
