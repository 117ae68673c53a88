"""`transform`: Fourier inversion along a tilted line. docs/transform.md derives it."""

from gpurare.methods.transform.method import Transform

__all__ = ["Transform"]
