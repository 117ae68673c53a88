// What `conditional` and `banded` do with the other increments' sum S and maximum M: integrate
// the largest increment out. Mirrors gpurare/methods/shared/payoff.py.
struct Payoff {
  enum Kind : int64 { kTail = 0, kExcess = 1, kTailAndSquare = 2 };

  int64 kind, threshold_count;
  const double* thresholds;
  double log_unit;      // of a square; or of `integrated`, the log of its total
  LawTable integrated;  // the integrated tail above the median

  // Adds exp(log_factor) times the integral of the tail from c up. Below the median one point samples it.
  COLD Real plus_integral(Real value, const LawTable& law, Real c, Real log_factor, const Stream& stream) const {
    value += exp(log_factor + log_unit + integrated.log_tail(c));
    if (!any(c < law.centre)) return value;
    const Real gap = larger(law.centre - c, real(0.0)), point = c + gap * uniform(stream.words(kSpecial).second);
    return value + exp(log(gap) + log_factor + law.log_tail(point));
  }

  // Writes exp(log_weight) times each output, plus `shift`.
  DEVICE void put(const LawTable& law, Real sum, Real largest, Real log_weight, Real shift, const Stream& stream,
                  const Output& output) const {
    ROLLED for (int j = 0; j < (int)threshold_count; ++j) {
      const Real c = larger(largest, thresholds[j] - sum), log_tail = law.log_tail(c);
      const Real value = exp(log_weight + log_tail);
      if (kind == kTailAndSquare)
        output.put(threshold_count + j, exp(smaller(log_weight + 2.0 * log_tail - log_unit, real(600.0))));
      if (kind == kExcess)
        output.put(j, plus_integral(value * (c - (thresholds[j] - sum)) + shift, law, c, log_weight, stream));
      else
        output.put(j, value + shift);
    }
  }
};
