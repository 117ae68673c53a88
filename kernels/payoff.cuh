// What `conditional` and `banded` do with the other increments' sum S and least tail probability V:
// integrate the largest increment out. Mirrors gpurare/methods/shared/payoff.py.
struct Payoff {
  enum Kind : int64 { kTail = 0, kStopLoss = 1, kTailAndSquare = 2 };

  int64 kind, threshold_count;
  const double* thresholds;
  double log_unit;      // of a square; or of `integrated`, the log of its total
  LawTable integrated;  // the smooth part's integrated tail above its median

  // Exp(log_weight) times E[X - needed; X is the largest, and passes it], of which `value` is the probability.
  // `rival` is the largest of the other increments.
  COLD Real stop_loss(Real value, const LawTable& law, Real needed, Real rival, Real log_weight,
                      const Output& output) const {
    const Real c = larger(rival, needed);
    value = value * (c - needed) + exp(log_weight + log_unit + integrated.smooth_log_tail(c));
    if (law.atoms.size) value += exp(log_weight + log(law.atoms.stop_loss(c)));
    if (!any(c < law.centre)) return value;
    // Below the median one point samples the integral of the tail.
    const Real gap = larger(law.centre - c, real(0.0));
    const Real point = c + gap * uniform(output.stream().words(kSpecial).second);
    return value + exp(log(gap * law.atoms.smooth) + log_weight + law.smooth_log_tail(point));
  }

  // Writes exp(log_weight) times each output.
  DEVICE void put(const LawTable& law, Real sum, Real log_least_tail, Real log_weight, const Output& output) const {
    ROLLED for (int j = 0; j < (int)threshold_count; ++j) {
      const Real log_tail = smaller(law.log_tail(thresholds[j] - sum), log_least_tail);
      output.put(j, exp(log_weight + log_tail));
      if (kind == kTailAndSquare)
        output.put(threshold_count + j, exp(smaller(log_weight + 2.0 * log_tail - log_unit, real(600.0))));
    }
    if (kind != kStopLoss) return;
    const Real rival = law.upper_quantile(log_least_tail);
    ROLLED for (int j = 0; j < (int)threshold_count; ++j)
        output.put(j, stop_loss(output.get(j), law, thresholds[j] - sum, rival, log_weight, output));
  }
};
