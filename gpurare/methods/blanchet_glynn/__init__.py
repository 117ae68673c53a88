"""`blanchet_glynn`: state-dependent importance sampling of an all-time maximum."""

from gpurare.methods.blanchet_glynn.method import BlanchetGlynn

__all__ = ["BlanchetGlynn"]
