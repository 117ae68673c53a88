// Murthy and Juneja, Algorithm 1. Mirrors gpurare/methods/twist.py.
#ifndef GPURARE_TWIST
#define GPURARE_TWIST
namespace twist {
template <class Law> struct Estimator {
  using Schedule = Sums;
  Law law;           // of the centred increment, twisted
  CountTable count;  // its weight is c^-n
  double theta, cap, threshold;
  double single_cap;  // as a single-precision draw

  struct Totals {
    Real sum, capped_sum;
    DEVICE static Totals none() { return {real(0.0), real(0.0)}; }
    DEVICE void merge(const Totals& other) { sum += other.sum, capped_sum += other.capped_sum; }
  };

  DEVICE Int increments(Int n) const { return n; }

  DEVICE Totals term(Real x, Word) const { return {x, smaller(x, real(cap))}; }

  template <class G, class M> DEVICE void add(Totals& totals, M&, const G& group, Real sum) const {
    const Duo most = duo(static_cast<float>(single_cap));
    totals.sum += law.scale * sum;
    totals.capped_sum += law.scale * group_sum([&](int i) { return smaller(group.x[i], most); });
  }
  template <class M> DEVICE Totals rest(const M&, Real centres) const { return {centres, centres}; }

  DEVICE void finish(Totals totals, Count drawn, const Stream&, const Output& output) const {
    const Real likelihood_ratio = exp(drawn.log_weight - theta * totals.capped_sum);
    output.put(0, totals.sum > threshold ? likelihood_ratio : real(0.0));
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace twist
#endif
