// Asmussen and Kroese (1.3), with Section 4's control variate. Mirrors gpurare/methods/conditional.py.
namespace conditional {
struct Kernel {
  using Schedule = Sums;
  using Totals = SumAndLargest;
  Sampler law;
  CountTable count;  // its weight includes the factor n
  Payoff payoff;
  double control_slope, control_mean;

  DEVICE Int increments(Int n) const { return n - 1; }

  DEVICE Totals term(Real x, Word w) const { return {x, Sampler::order(w)}; }

  DEVICE void finish(Totals others, Count drawn, const Stream& stream, const Output& output) const {
    const Real control = control_slope * (control_mean - to_real(drawn.n));
    payoff.put(law.table, others.sum, others.log_least_tail(), drawn.log_weight, control, stream, output);
  }
};
}  // namespace conditional
