// Asmussen and Kroese (1.3), with Section 4's control variate. Mirrors gpurare/methods/conditional.py.
#ifndef GPURARE_CONDITIONAL
#define GPURARE_CONDITIONAL
namespace conditional {
template <class Law> struct Estimator {
  using Schedule = Sums;
  using Totals = SumAndLargest;
  Law law;
  CountTable count;  // its weight includes the factor n
  Payoff payoff;
  double control_slope, control_mean;

  DEVICE Int increments(Int n) const { return n - 1; }

  DEVICE Totals term(Real x, Word w) const { return {x, Sampler::order(w)}; }

  using Marks = SingleSampler::Marks;
  DEVICE void mark(Marks& marks, const SingleSampler::Group& group) const { marks.add(group); }
  DEVICE Totals totals_of(const Marks& marks, Real sum, Real centres) const {
    return term(sum + centres, marks.word_of_largest());
  }

  DEVICE void finish(Totals others, Count drawn, const Output& output) const {
    const Small n = (Small)drawn.n;
    payoff.put(exact(law).table, others.sum, others.log_least_tail(), drawn.log_weight, output);
    if (control_slope == 0.0) return;
    const Real control = control_slope * (control_mean - to_real(n));
    ROLLED for (int j = 0; j < (int)payoff.threshold_count; ++j) output.put(j, output.get(j) + control);
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace conditional
#endif
