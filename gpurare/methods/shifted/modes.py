"""Finds the shifts of a loan book's factors: the local maxima of Chernoff's bound times the factors' density."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.laws.device.chart import NORMAL
from gpurare.problems.loans import Book, LoanProblem

COMPONENTS = 32
_STEPS, _TILT_STEPS = 25, 14  # of the ascent, and of the bisection for the tilt
_STARTS = np.array([2.0, 4.0, 7.0])  # radii along each factor
_DISTINCT = 0.7  # the least distance between two modes
_NEGLIGIBLE = 12.0  # how far below the best, in logs, a mode still counts
_EVEN, _PLAIN = 0.15, 0.02  # shares that are spread evenly, and that have no shift
_NEAR_THE_TOP = 0.5  # of the smallest amount: no tilt can aim at the whole book
_SMOOTHEST = 5.0  # the steepest loading that the ascent sees, over a loan's own normal
_DELTA = 1e-4  # of a difference quotient
_CHANCES = 1e-200, 1 - 1e-12  # between which a logit is finite


class Modes(NamedTuple):
    shifts: Floats  # (modes, factors + 1), with that of the common normal last, and the likeliest first
    log_shares: Floats
    aim: float  # the mean loss to tilt to
    log_tail: float  # roughly


def _heights(problem: LoanProblem, book: Book, points: Floats, aim: float) -> tuple[Floats, Floats]:
    """The log bound plus the log density at columns of points, and the gradient of the first."""
    mixing = problem.joint.link.mixing
    smooth = mixing._replace(kind=min(mixing.kind, 2))  # a whole frailty has no slope
    arguments, ahead = (
        problem.arguments(book, points[:-1], smooth.of_common(points[-1] + step)) for step in (0.0, _DELTA)
    )
    p = problem.chance(arguments).clip(*_CHANCES)
    logits, amounts = special.logit(p), book.amounts[:, None] / book.amounts.max()
    low, high = np.full(p.shape[1], -12.0), np.full(p.shape[1], 12.0)
    for _ in range(_TILT_STEPS):
        middle = (low + high) / 2
        is_short = (book.counts * book.amounts) @ special.expit(logits + np.exp(middle) * amounts) < aim
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    tilted = logits + np.exp(low) * amounts
    bound = (
        book.counts @ (special.log_expit(-logits) - special.log_expit(-tilted)) - np.exp(low) * aim / book.amounts.max()
    )
    logit_slopes = (special.logit(problem.chance(arguments + _DELTA).clip(*_CHANCES)) - logits) / _DELTA
    slopes = book.counts[:, None] * (special.expit(tilted) - p) * logit_slopes
    gradient = np.vstack([book.loadings.T @ slopes, (slopes * (ahead - arguments)).sum(axis=0) / _DELTA])
    return np.minimum(bound, 0.0) - (points**2).sum(axis=0) / 2, gradient


def _climbed(problem: LoanProblem, book: Book, points: Floats, aim: float) -> tuple[Floats, Floats]:
    """Ascends from all the points at once. Each has its own stride, which grows when it gains and shrinks when not."""
    (heights, gradients), strides = _heights(problem, book, points, aim), np.ones(points.shape[1])
    for _ in range(_STEPS):
        clock.check()
        # At a mode the point is the bound's gradient. So turn towards that, and go out or in as it is longer or not.
        radii, lengths = (np.maximum(np.linalg.norm(own, axis=0), 1e-9) for own in (points, gradients))
        turned = points / radii + np.minimum(strides, 1.0) * (gradients / lengths - points / radii) * (lengths > 1e-6)
        outwards = np.clip((gradients * points).sum(axis=0) / radii - radii, -1.0, 1.0)
        tried = turned / np.maximum(np.linalg.norm(turned, axis=0), 1e-9) * np.maximum(radii + strides * outwards, 0.0)
        new_heights, new_gradients = _heights(problem, book, tried, aim)
        gains = new_heights > heights
        points, gradients = np.where(gains, tried, points), np.where(gains, new_gradients, gradients)
        heights = np.maximum(heights, new_heights)
        strides = np.where(gains, np.minimum(1.5 * strides, 4.0), strides / 2.5)
    return points, heights


def _starts(problem: LoanProblem, book: Book, aim: float) -> Floats:
    """The best of a few radii, along a rise of all and along each factor the way that it has loadings."""
    k, weights = book.loadings.shape[1], book.counts * book.amounts / book.amounts.max()
    has_common = problem.joint.link.mixing.kind != NORMAL
    main = np.append(weights @ book.loadings / weights.sum(), has_common * (problem.frailty_sign or 1.0) / 2)
    main /= max(float(np.linalg.norm(main)), TINY)
    axes = [sign * np.eye(k + 1)[f] for f in range(k) for sign in (1, -1) if (sign * book.loadings[:, f] > 0).any()]
    directions = np.array([main, *(axis + main / 3 for axis in axes)]).T
    points = directions[:, :, None] * _STARTS
    heights = _heights(problem, book, points.reshape(k + 1, -1), aim)[0].reshape(-1, len(_STARTS))
    return np.asarray(points[:, np.arange(len(heights)), heights.argmax(axis=1)])


def modes_for(problem: LoanProblem, threshold: float) -> Modes:
    book, k = problem.sketch, problem.joint.loadings.shape[1]
    aim = min(threshold, problem.support[1] - _NEAR_THE_TOP * float(problem.amounts.min()))
    if problem.is_independent or aim <= 0:
        return Modes(np.zeros((1, k + 1)), np.zeros(1), aim, float(problem.rough_log_tail(np.array([threshold]))[0]))
    gentler = np.minimum(_SMOOTHEST / np.maximum(np.linalg.norm(book.loadings, axis=1), TINY), 1.0)
    book = book._replace(offsets=book.offsets * gentler, loadings=book.loadings * gentler[:, None])
    with np.errstate(all="ignore"):
        points, heights = _climbed(problem, book, _starts(problem, book, aim), aim)
    kept: list[int] = []
    for place in np.argsort(-heights).tolist():
        is_new = all(np.linalg.norm(points[:, place] - points[:, other]) > _DISTINCT for other in kept)
        if is_new and heights[place] > heights.max() - _NEGLIGIBLE and len(kept) < COMPONENTS - 1:
            kept.append(place)
    likely = np.exp(heights[kept] - log_sum_exp(heights[kept]))
    shares = np.append((1 - _EVEN - _PLAIN) * likely + _EVEN / len(kept), _PLAIN)
    log_tail = max(
        float(log_sum_exp(heights[kept])) - math.log(1 + 2.5 * math.sqrt(-2 * heights.max())), math.log(TINY)
    )
    return Modes(np.vstack([points[:, kept].T, np.zeros(k + 1)]), np.log(shares), aim, min(log_tail, 0.0))
