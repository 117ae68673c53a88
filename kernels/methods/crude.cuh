// Plain Monte Carlo for sums. Mirrors gpurare/methods/crude.py.
#ifndef GPURARE_CRUDE
#define GPURARE_CRUDE
namespace crude {
template <class Law> struct Estimator {
  using Schedule = Sums;
  Law law;
  CountTable count;
  int64 threshold_count;
  const double* thresholds;

  using Totals = Added<1>;

  DEVICE Int increments(Int n) const { return n; }
  DEVICE Totals term(Real x, Word) const { return {{x}}; }

  struct Marks {};
  DEVICE void mark(Marks&, const SingleSampler::Group&) const {}
  DEVICE Totals totals_of(Marks, Real sum, Real centres) const { return {{sum + centres}}; }

  DEVICE void finish(Totals totals, Count drawn, const Output& output) const {
    const Real weight = exp(drawn.log_weight);
    for (int64 j = 0; j < threshold_count; ++j) output.put(j, weight * indicator(totals.at[0] > thresholds[j]));
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace crude
#endif
