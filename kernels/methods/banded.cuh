// One band of the banded estimator. Mirrors gpurare/methods/banded/method.py.
#ifndef GPURARE_BANDED
#define GPURARE_BANDED
namespace banded {
template <class Law> struct Estimator {
  using Schedule = Sums;
  Law law;
  Choice in_band;  // counts from `first_in_band`
  int64 first_in_band;
  CountTable count;    // its weight includes the factor n (n - 1)
  Ramp left_to_other;  // at each sum, the log odds of the band's other stratum, if it has one
  Payoff payoff;

  using Totals = BandTotals;

  DEVICE Int increments(Int n) const { return n - 2; }
  DEVICE Totals term(const BelowCut::Draw& d, Word w) const { return Totals::of(d, w, first_in_band); }

  using Marks = SingleBelowCut::Marks;
  DEVICE void mark(Marks& marks, const SingleBelowCut::Group& group) const { marks.add(group); }
  DEVICE Totals totals_of(const Marks& marks, Real sum, Real centres) const {
    return law.totals_of(marks, sum + centres);
  }

  DEVICE void finish(Totals others, Count drawn, const Output& output) const {
    const Word w = output.stream().words(kSpecial).first;
    const Int item = in_band.pick(w), cell = first_in_band + item;
    others.merge(term({exact(law).cells.draw(cell, w), gather(in_band.log_weights, item), (Small)cell}, w));
    if (left_to_other.slope != 0.0)
      others.members *= 1.0 + exp(smaller(left_to_other.at_real(others.sum), real(600.0)));
    const Real log_weight = drawn.log_weight + others.log_weight - log(others.members);
    payoff.put(exact(law).cells.table, others.sum, log(exact(law).cells.tail_at(others.order)), log_weight, output);
  }
};

using Kernel = Estimator<BelowCut>;
}  // namespace banded
#endif
