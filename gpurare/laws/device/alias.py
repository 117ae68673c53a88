"""Weighted draws from a finite set, by Walker's alias method in exact integer arithmetic."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words
from gpurare.core.native import native

_NOISE = 2**28  # of a share's mantissa, rounded away so that equal shares stay equal on every processor


@native
def _alias_table(log_masses: Floats, log_proposal: Floats, slot_bits: int, bits: int) -> tuple[Words, Floats]:
    items, slots, capacity = len(log_masses), 1 << slot_bits, 1 << bits - slot_bits
    proposal = np.exp(log_proposal - log_proposal.max())
    quanta = np.zeros(slots, dtype=np.int64)
    shares = ((proposal * (2.0**bits / proposal.sum())).view(np.int64) + _NOISE // 2 & -_NOISE).view(np.float64)
    quanta[:items] = np.maximum(shares + 0.5, log_masses > -np.inf)
    quanta[quanta.argmax()] += (1 << bits) - quanta.sum()

    # Lay the short slots' deficits and the full slots' surpluses end to end, and pair them off.
    short, full = np.flatnonzero(quanta < capacity), np.flatnonzero(quanta >= capacity)
    deficit = np.concatenate([[0], np.cumsum(capacity - quanta[short])])
    surplus = np.cumsum(quanta[full] - capacity)
    overdrawn = deficit[np.searchsorted(deficit, surplus)] - surplus
    threshold, alias = quanta.copy(), np.empty(slots, dtype=np.int64)
    alias[short] = full[np.searchsorted(surplus, deficit[:-1], side="right")]
    threshold[full] = (capacity - overdrawn) % capacity
    alias[full] = np.where(overdrawn > 0, np.append(full[1:], 0), full)
    entries = threshold.astype(np.uint64) << np.uint64(64 - bits + slot_bits) | alias.astype(np.uint64)
    return entries, log_masses - np.log(np.maximum(quanta[:items], 1) * 2.0**-bits)


class Choice(NamedTuple):
    """Picks an item from a word's leading bits.

    The proposal is rounded to whole multiples of 2^-bits, at least one for every item, and the
    weights are those of the rounded proposal. So rounding costs variance but never bias.
    """

    entries: Words  # a slot's threshold in the high bits, and its alias in the low ones
    slot_bits: int
    log_weights: Floats  # log(mass / probability of being picked)

    @classmethod
    def of(cls, log_masses: Floats, log_proposal: Floats, bits: int = 62) -> "Choice":
        slot_bits = max((len(log_masses) - 1).bit_length(), 1)
        entries, log_weights = _alias_table(log_masses, log_proposal, slot_bits, bits)
        return cls(entries, slot_bits, log_weights)

    def pick(self, words: Words, first: Ints | int = 0) -> Ints:
        """By the one among several such tables whose entries start at `first`."""
        slot = (words >> np.uint64(64 - self.slot_bits)).view(np.int64)
        entry, low_bits = self.entries[first + slot], np.uint64((1 << self.slot_bits) - 1)
        stays = (words << np.uint64(self.slot_bits) | low_bits) < entry
        return np.where(stays, slot, (entry & low_bits).view(np.int64))
