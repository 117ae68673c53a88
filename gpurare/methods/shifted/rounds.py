"""Lays a loan book out for its kernel.

Loans lie in rounds of 32, by falling amount in four groups of rounds. Within a group, those at one place have like
amounts, and make a slot. Loans whose loadings are multiples of one row make a sector.
"""

from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words
from gpurare.problems.loans import LoanProblem

PLACES, GROUPS, ROUNDS_A_CALL, MOST_SECTORS = 32, 4, 4, 128  # as in kernels/methods/loans.cuh
_GROUP_SHARES = np.array([1, 4, 13, 40]) / 40  # of the loans, by falling amount: the largest need the finest slots
_FEW_FACTORS = 4  # cost less to add up than a sector does to look up
_SAME_DIGITS = 12  # of the rows of a sector, which differ by rounding


class Rounds(NamedTuple):
    factors: int
    sector_count: int  # 0 if each loan has its own loadings
    group_ends: Words
    amounts: Floats
    offsets: Floats
    loadings: Floats  # (rounds, factors, 32), of the loans or else of the sectors
    sectors: Words
    sensitivities: Floats  # a loan's loadings over its sector's
    slot_totals: Floats
    slot_amounts: Floats  # the mean amount, weighted by amount


def by_slot(values: Floats, group_ends: Words) -> Floats:
    """The sums over each slot of values that have a row for each loan."""
    rounds = values.reshape(-1, PLACES, *values.shape[1:])
    return np.concatenate([rounds[start:end].sum(axis=0) for start, end in pairwise([0, *group_ends.tolist()])])


def _sectors(loadings: Floats) -> tuple[Floats, Ints, Floats] | None:
    """The sectors' loadings, and each loan's sector and sensitivity. None if they would save nothing."""
    if loadings.shape[1] <= _FEW_FACTORS:
        return None
    sizes = np.abs(loadings).max(axis=1)
    rows = loadings / np.where(sizes > 0, sizes, 1.0)[:, None]
    keys = (rows @ np.random.default_rng(0).random(rows.shape[1])).round(_SAME_DIGITS)  # quicker to sort than rows
    _, firsts, sectors = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) > MOST_SECTORS or np.abs(rows - rows[firsts][sectors]).max() > 10.0**-_SAME_DIGITS:
        return None
    return rows[firsts], sectors, sizes


def _in_rounds(loadings: Floats) -> Floats:
    if not loadings.size:
        return np.zeros(1)
    padded = np.pad(loadings, ((0, -len(loadings) % PLACES), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, PLACES, loadings.shape[1]).transpose(0, 2, 1))


def _lay_out(problem: LoanProblem) -> tuple[Rounds, Ints]:
    book = problem.book
    ends = ROUNDS_A_CALL * np.ceil(_GROUP_SHARES * len(book.amounts) / (ROUNDS_A_CALL * PLACES)).astype(np.uint64)
    # A slot takes loans of consecutive rank.
    groups = (np.arange(start * PLACES, end * PLACES) for start, end in pairwise([0, *ends.tolist()]))
    by_rank = np.concatenate([group.reshape(-1, PLACES).T.ravel() for group in groups])
    places = by_rank[np.argsort(np.argsort(-book.amounts, kind="stable"))]

    def placed(values: Any) -> Any:
        found = np.zeros((len(by_rank), *values.shape[1:]), values.dtype)
        found[places] = values
        return found

    if found := _sectors(book.loadings):
        count, loadings, sectors, sensitivities = len(found[0]), found[0], placed(found[1]), placed(found[2])
    else:
        count, loadings, sectors, sensitivities = 0, placed(book.loadings), np.zeros(1), np.zeros(1)
    amounts, unit = placed(book.amounts), book.amounts.max()
    totals, squares = by_slot(amounts, ends), by_slot(amounts * (amounts / unit), ends)
    return Rounds(
        factors=book.loadings.shape[1],
        sector_count=count,
        group_ends=ends,
        amounts=amounts,
        offsets=placed(book.offsets),
        loadings=_in_rounds(loadings),
        sectors=sectors.astype(np.uint64),
        sensitivities=sensitivities,
        slot_totals=totals,
        slot_amounts=unit * (squares / np.maximum(totals, 1e-300)),
    ), places


_laid: WeakKeyDictionary[LoanProblem, tuple[Rounds, Ints]] = WeakKeyDictionary()


def laid_out(problem: LoanProblem) -> tuple[Rounds, Ints]:
    """The book in rounds, and each loan's place in them."""
    if problem not in _laid:
        _laid[problem] = _lay_out(problem)
    return _laid[problem]
