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

  template <class G, class M> DEVICE void add(Totals& totals, M&, const G&, Real sum) const {
    totals.at[0] += law.scale * sum;
  }
  template <class M> DEVICE Totals rest(const M&, Real centres) const { return {{centres}}; }

  DEVICE void finish(Totals totals, Count drawn, const Stream&, const Output& output) const {
    const Real weight = exp(drawn.log_weight);
    for (int64 j = 0; j < threshold_count; ++j) output.put(j, weight * indicator(totals.at[0] > thresholds[j]));
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace crude
#endif
