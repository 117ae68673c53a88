"""Siegmund's algorithm for light tails, as in Blanchet and Glynn, end of Section 2."""

import math
from dataclasses import dataclass
from functools import lru_cache

from gpurare.core.limits import MIN_PROBABILITY, too_small
from gpurare.core.plan import Plan, Stratum, fewest_for_even_weights
from gpurare.errors import InputError
from gpurare.laws.derived import tilted
from gpurare.laws.law import Law
from gpurare.methods.base import Simulator
from gpurare.methods.shared.chernoff import increasing_root, log_mgf
from gpurare.methods.shared.passage import PassageKernel
from gpurare.problems import Problem
from gpurare.problems.base import Kind
from gpurare.problems.walks import WalkEstimand, WalkProblem

_STEP_COST, _END_COST = 3, 8  # in draws


@lru_cache(maxsize=16)
def _conjugate(gain: Law, cost: Law | None) -> tuple[float, float, list[Law]]:
    """The root theta > 0 of E exp(theta X) = 1, the log of that mean as the tables have it, and the tilted terms."""
    terms = [(gain, 1)] if cost is None else [(gain, 1), (cost, -1)]
    theta = increasing_root(lambda t: sum(log_mgf(*law.quadrature, way * t) for law, way in terms), 1 / gain.scale)
    laws = [tilted(law, way * theta) for law, way in terms]
    return (
        theta,
        sum(new.log_total + way * theta * law.centre for new, (law, way) in zip(laws, terms, strict=True)),
        laws,
    )


@dataclass(frozen=True)
class Siegmund(Simulator):
    """Tilts the increments so that the walk crosses for certain. For all-time maxima with light tails.

    Notes
    -----
    With theta the positive root of E exp(theta X) = 1, the increments have the density exp(theta x) f(x). A replicate
    is exp(-theta S), with S the first partial sum past the threshold.

    References
    ----------
    J. Blanchet and P. Glynn, Efficient rare-event simulation for the maximum of heavy-tailed random walks, Annals of
    Applied Probability 18(4), 1351-1378, 2008. End of Section 2.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Queue(stats.expon(), 2), gr.methods.Siegmund()
    >>> print(f"{gr.tail_probability(model, 40, method=method, rtol=0.003, rng=1):.1e}")
    2.9e-15
    """

    name = "siegmund"
    kinds = (Kind.FOR_EVER,)
    gives_stop_loss = True

    def form_of(self, problem: Problem) -> Problem:
        if isinstance(problem, WalkProblem) and problem.big_jumps is not None and problem.big_jumps.is_heavy:
            raise InputError(
                f"method 'siegmund' needs a light tail, and that of {problem.big_jumps.name} is heavy: "
                "use 'blanchet_glynn'"
            )
        return super().form_of(problem)

    def plan(self, estimand: WalkEstimand) -> Plan:
        theta, log_mgf_, laws = _conjugate(*estimand.problem.gain_and_cost)
        if (bound := math.exp(-theta * estimand.threshold)) < MIN_PROBABILITY:  # Lundberg's inequality
            raise too_small()
        spread, samplers = estimand.is_stop_loss / theta, (laws[0].sampler, laws[-1].sampler)
        # The root is only numerical, so the weights keep the moment generating function.
        kernel = PassageKernel(*samplers, len(laws) > 1, theta, log_mgf_, estimand.threshold, spread)
        steps = 1 + (estimand.threshold + spread + laws[0].scale) / (laws[0].mean - sum(law.mean for law in laws[1:]))
        stratum = Stratum(kernel, _STEP_COST * len(laws) * steps + _END_COST, ceiling=bound * (spread or 1.0))
        error = steps * sum(law.bulk_error for law in laws)
        return Plan(self.name, (stratum,), table_error=error, fewest=fewest_for_even_weights(estimand.rtol))
