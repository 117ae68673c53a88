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

  template <class G, class M> DEVICE void add(Totals& totals, M& marks, const G& group, Real sum) const {
    totals.sum += law.scale * sum, marks.add(group);
  }
  template <class M> DEVICE Totals rest(const M& marks, Real centres) const {
    return term(centres, marks.word_of_largest());
  }

  DEVICE void finish(Totals others, Count drawn, const Stream& stream, const Output& output) const {
    const Real control = control_slope * (control_mean - to_real(drawn.n));
    payoff.put(exact(law).table, others.sum, others.log_least_tail(), drawn.log_weight, control, stream, output);
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace conditional
#endif
