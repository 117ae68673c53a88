// Chan, Deng and Lai (3.18) and the estimate of A4: sums with one or two increments forced into
// (cut, top]. Mirrors gpurare/methods/sisr/kernels.py.
namespace sisr_jumps {
struct Kernel {
  using Schedule = Sums;
  Sampler law;
  CountTable count;  // its weight is that of the forced increments
  int64 forced;
  double cut, top, tail_at_cut, tail_at_top, threshold;

  struct Totals {
    Real sum, largest, members;
    DEVICE static Totals none() { return {real(0.0), minus_infinity(), real(0.0)}; }
    DEVICE void merge(const Totals& other) {
      sum += other.sum, largest = larger(other.largest, largest), members += other.members;
    }
  };

  DEVICE Int increments(Int n) const { return n - forced; }

  DEVICE Totals term(Real x, Word) const { return {x, x, indicator(x > cut)}; }

  DEVICE Real large(Word w) const {
    return law.table.upper_quantile(log(tail_at_top + (tail_at_cut - tail_at_top) * uniform(w)));
  }

  DEVICE void finish(Totals others, Count drawn, const Output& output) const {
    const Pair w = output.stream().words(kSpecial);
    const Real sum = others.sum + large(w.first) + (forced == 2 ? large(w.second) : real(0.0));
    const Real members = others.members + static_cast<double>(forced);
    const Real ways = forced == 2 ? members * (members - 1.0) / 2.0 : members;
    output.put(0, sum > threshold && others.largest <= top ? exp(drawn.log_weight) / ways : real(0.0));
  }
};
}  // namespace sisr_jumps
