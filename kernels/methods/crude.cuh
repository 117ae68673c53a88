// Plain Monte Carlo for sums. Mirrors gpurare/methods/crude.py.
namespace crude {
struct Kernel {
  using Schedule = Sums;
  Sampler law;
  CountTable count;
  int64 threshold_count;
  const double* thresholds;

  struct Totals {
    Real sum;
    DEVICE static Totals none() { return {real(0.0)}; }
    DEVICE void merge(const Totals& other) { sum += other.sum; }
  };

  DEVICE Int increments(Int n) const { return n; }
  DEVICE Totals term(Real x, Word) const { return {x}; }

  DEVICE void finish(Totals totals, Count drawn, const Stream&, const Output& output) const {
    const Real weight = exp(drawn.log_weight);
    for (int64 j = 0; j < threshold_count; ++j) output.put(j, weight * indicator(totals.sum > thresholds[j]));
  }
};
}  // namespace crude
