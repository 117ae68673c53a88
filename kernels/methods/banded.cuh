// One band of the banded estimator. Mirrors gpurare/methods/banded.py.
namespace banded {
struct Kernel {
  using Schedule = Sums;
  Cells cells;
  Choice below_cut, in_band;  // tilted cells; `in_band` counts from `first_in_band`
  int64 first_in_band;
  CountTable count;  // its weight includes the factor n (n - 1)
  Payoff payoff;

  struct Totals {
    Real sum, largest, log_weight, members;
    DEVICE static Totals none() { return {real(0.0), minus_infinity(), real(0.0), real(0.0)}; }
    DEVICE void merge(const Totals& other) {
      sum += other.sum, largest = larger(other.largest, largest);
      log_weight += other.log_weight, members += other.members;
    }
  };

  DEVICE Totals draw(const Choice& choice, int64 first, Word w) const {
    const Int item = choice.pick(w);
    const Real x = cells.draw(first + item, w);
    return {x, x, gather(choice.log_weights, item), indicator(first + item >= first_in_band)};
  }

  DEVICE Int increments(Int n) const { return n - 2; }
  DEVICE Totals term(Word w) const { return draw(below_cut, 0, w); }

  DEVICE void finish(Totals others, Count drawn, const Stream& stream, const Output& output) const {
    others.merge(draw(in_band, first_in_band, stream.words(kSpecial).first));
    const Real log_weight = drawn.log_weight + others.log_weight - log(others.members);
    payoff.put(cells.table, others.sum, others.largest, log_weight, real(0.0), stream, output);
  }
};
}  // namespace banded
