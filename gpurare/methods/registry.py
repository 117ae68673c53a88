"""The one place where the driver learns which methods there are."""

from gpurare import methods
from gpurare.methods.base import Method, Simulator, Solver, Surveyor
from gpurare.methods.shared.lookup import LookUp as LookUp
from gpurare.methods.shared.lookup import settled as settled
from gpurare.methods.shifted.method import loan_shares as loan_shares

BY_NAME: dict[str, type[Method]] = {kind.name: kind for kind in (getattr(methods, name) for name in methods.__all__)}
SURVEYOR: Surveyor = methods.Banded()
RIVALS: tuple[Simulator, ...] = (methods.Crude(), methods.Conditional())  # of the surveyor, under `auto`
SOLVER: Solver = methods.Transform()  # answers first where it applies, and audits simulations
