// Murthy and Juneja, Algorithm 1. Mirrors gpurare/methods/twist.py.
#ifndef GPURARE_TWIST
#define GPURARE_TWIST
namespace twist {
template <class Law> struct Estimator {
  using Schedule = Sums;
  Law law;           // of the centred increment, twisted
  CountTable count;  // its weight is c^-n
  double theta, cap, threshold;
  int64 single_cap;  // as the bits of a single-precision draw

  struct Totals {
    Real sum, capped_sum;
    DEVICE static Totals none() { return {real(0.0), real(0.0)}; }
    DEVICE void merge(const Totals& other) { sum += other.sum, capped_sum += other.capped_sum; }
  };

  DEVICE Int increments(Int n) const { return n; }

  DEVICE Totals term(Real x, Word) const { return {x, smaller(x, real(cap))}; }

  using Marks = SingleSum;  // of the capped draws
  DEVICE void mark(Marks& marks, const SingleSampler::Group& g) const {
    const Duo most = from_bits(both(static_cast<unsigned>(single_cap)));
    marks.add(group_sum({smaller(g.x[0], most), smaller(g.x[1], most), smaller(g.x[2], most), smaller(g.x[3], most)}));
  }
  DEVICE Totals totals_of(const Marks& marks, Real sum, Real centres) const {
    return {sum + centres, law.scale * marks.value() + centres};
  }

  DEVICE void finish(Totals totals, Count drawn, const Output& output) const {
    const Real likelihood_ratio = exp(drawn.log_weight - theta * totals.capped_sum);
    output.put(0, totals.sum > threshold ? likelihood_ratio : real(0.0));
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace twist
#endif
