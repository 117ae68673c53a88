"""A made-up register of operational-risk cells, for any number of them."""

import numpy as np
from scipy import stats

import gpurare as gr


def register(cells):
    random, parts = np.random.default_rng(56), []
    for cell in range(cells):
        shape, scale, mean = random.uniform(), 10 ** random.uniform(3, 5), 10 ** random.uniform(-1, 2.5)
        family, low, high = [(stats.lognorm, 1, 2.4), (stats.weibull_min, 0.35, 0.9), (stats.lomax, 1.4, 3)][cell % 3]
        count = stats.poisson(mean) if cell % 2 else stats.nbinom(5, 5 / (5 + mean))
        parts.append(gr.Sum(family(low + shape * (high - low), scale=scale), count))
    return gr.Portfolio(*parts)
