// Plain Monte Carlo for sums. Mirrors gpurare/methods/crude.py.
namespace crude {
struct Kernel {
  using Schedule = Sums;
  Sampler law;
  CountTable count;
  int64 threshold_count;
  const double* thresholds;

  using Totals = Added<1>;

  DEVICE Int increments(Int n) const { return n; }
  DEVICE Totals term(Real x, Word) const { return {{x}}; }

  DEVICE void finish(Totals totals, Count drawn, const Stream&, const Output& output) const {
    const Real weight = exp(drawn.log_weight);
    for (int64 j = 0; j < threshold_count; ++j) output.put(j, weight * indicator(totals.at[0] > thresholds[j]));
  }
};
}  // namespace crude
