// What `conditional` and `banded` do with the other increments' sum S and maximum M: integrate
// the largest increment out. Mirrors gpurare/methods/payoff.py.
struct Payoff {
  enum Kind : int64 { kTail = 0, kExcess = 1, kTailAndSquare = 2 };

  int64 kind, threshold_count;
  const double* thresholds;
  double log_unit;      // of a square; or of `integrated`, the log of its total
  LawTable integrated;  // the integrated tail above the median

  // The integral of the tail from c up, over exp(log_factor). Below the median one point samples it.
  COLD Real integrated_tail(const LawTable& law, Real c, Real log_factor, const Stream& stream) const {
    Real result = exp(log_factor + log_unit + integrated.log_tail(c));
    const Real gap = larger(law.centre - c, real(0.0));
    if (any(gap > 0.0))
      result += gap * exp(log_factor + law.log_tail(c + gap * uniform(stream.words(kSpecial).second)));
    return result;
  }

  // Writes exp(log_weight) times each output, plus `shift`.
  DEVICE void put(const LawTable& law, Real sum, Real largest, Real log_weight, Real shift, const Stream& stream,
                  const Output& output) const {
    for (int64 j = 0; j < threshold_count; ++j) {
      const Real shortfall = thresholds[j] - sum, c = larger(largest, shortfall), log_tail = law.log_tail(c);
      Real value = exp(log_weight + log_tail);
      if (kind == kExcess) value = value * (c - shortfall) + integrated_tail(law, c, log_weight, stream);
      if (kind == kTailAndSquare) output.put(threshold_count + j, exp(smaller(log_weight + 2.0 * log_tail - log_unit, real(600.0))));
      output.put(j, value + shift);
    }
  }
};
