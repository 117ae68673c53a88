// Asmussen and Kroese (1.2). Mirrors gpurare/methods/asymmetric.py.
namespace asymmetric {
struct Kernel {
  using Schedule = Sums;
  using Totals = SumAndLargest;
  Sampler law;
  CountTable count;  // its weight includes the factor n
  double theta, threshold;

  DEVICE Int increments(Int n) const { return n - 1; }

  DEVICE Totals term(Real x, Word w) const { return {x, Sampler::order(w)}; }

  DEVICE void finish(Totals others, Count drawn, const Output& output) const {
    const Real log_tail = log(uniform(output.stream().words(kSpecial).first)) / theta;
    const Real last = law.table.upper_quantile(log_tail);
    const Real weight = exp(drawn.log_weight + (1.0 - theta) * log_tail) / theta;
    output.put(0, log_tail < others.log_least_tail() && others.sum + last > threshold ? weight : real(0.0));
  }
};
}  // namespace asymmetric
