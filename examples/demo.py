"""Solves one far tail, and then checks it with ten million twisted replicates on the best back end present."""

import math
import sys

from scipy import stats

import gpurare as gr
from gpurare.backends import open_backend

TERMS, THRESHOLD, REPLICATES = 100, 1e4, 10**7
MOST_ERRORS_APART = 4

model, backend = gr.Sum(stats.lomax(c=2.5), TERMS), open_backend("auto")
print(f"P({model} > {THRESHOLD:g})")

solved = gr.tail_probability(model, THRESHOLD)
print(f"  solved     {solved:.5e} ± {solved.standard_error:.1e}  by {solved.method} in {1e3 * solved.seconds:.0f} ms")

gr.tail_probability(model, THRESHOLD, method="twist", replicates=10**5, backend=backend.name, rng=0)  # a GPU compiles
twisted = gr.tail_probability(model, THRESHOLD, method="twist", replicates=REPLICATES, backend=backend.name, rng=1)
print(
    f"  simulated  {twisted:.5e} ± {twisted.standard_error:.1e}  by {twisted.replicates:,} twisted replicates "
    f"in {twisted.seconds:.2f} s on {backend.name} ({backend.describe()})"
)
rate = twisted.replicates / twisted.seconds
print(f"  that is {rate / 1e6:.1f} million replicates a second, or {TERMS * rate / 1e6:.0f} million draws")

apart = abs(twisted.value - solved.value) / math.hypot(twisted.standard_error, solved.standard_error)
print(f"  they {'agree' if apart < MOST_ERRORS_APART else 'DISAGREE'}: {apart:.1f} standard errors apart")
sys.exit(apart >= MOST_ERRORS_APART)
