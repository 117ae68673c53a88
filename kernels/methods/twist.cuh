// Murthy and Juneja, Algorithm 1. Mirrors gpurare/methods/twist.py.
namespace twist {
struct Kernel {
  using Schedule = Sums;
  Sampler law;       // of the centred increment, twisted
  CountTable count;  // its weight is c^-n
  double theta, cap, threshold;

  struct Totals {
    Real sum, capped_sum;
    DEVICE static Totals none() { return {real(0.0), real(0.0)}; }
    DEVICE void merge(const Totals& other) { sum += other.sum, capped_sum += other.capped_sum; }
  };

  DEVICE Int increments(Int n) const { return n; }

  DEVICE Totals term(Real x, Word) const { return {x, smaller(x, real(cap))}; }

  DEVICE void finish(Totals totals, Count drawn, const Stream&, const Output& output) const {
    const Real likelihood_ratio = exp(drawn.log_weight - theta * totals.capped_sum);
    output.put(0, totals.sum > threshold ? likelihood_ratio : real(0.0));
  }
};
}  // namespace twist
