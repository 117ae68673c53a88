// Dupuis, Leder and Wang, Sections 2.1 and 3.2. Mirrors gpurare/methods/dynamic.py.
namespace dynamic {
struct Kernel {
  using Schedule = Walks;
  Sampler law;
  CountTable count;
  double threshold;
  double farthest_cut;           // past it the tail underflows
  double switch_count;           // K
  double a_short, a_long;        // a0 and a1
  double odds_short, odds_long;  // a^(-alpha / 2) for each

  struct State {
    Real gap, log_weight, remaining, a, odds;
    Real plain;  // the density ratio of the steps that stayed below their cut
  };

  DEVICE State start(const Stream& stream) const {
    const Count drawn = count.draw(stream);
    const Real n = to_real(drawn.n);
    const Mask is_short = n <= switch_count;
    return {real(threshold),
            drawn.log_weight,
            n - 1.0,
            is_short ? real(a_short) : real(a_long),
            is_short ? real(odds_short) : real(odds_long),
            real(1.0)};
  }

  struct Move {
    Real x, log_weight;
  };

  // Only the last step, and one that passes its cut, need the tail there.
  COLD Move with_tail(Real x, Real cut, Real q, Mask jumps, Mask is_last, Word w) const {
    const Real log_tail = law.table.log_tail(cut);
    if (any(jumps)) x = jumps ? law.table.upper_quantile(log_tail + log(uniform(w))) : x;
    return {x, is_last ? log_tail : -log(1.0 - q + q * exp(-log_tail))};
  }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Mask is_last = walk.remaining == 0.0;
    const Real cut = is_last ? walk.gap : walk.a * walk.gap;
    const Mask mixes = !is_last && walk.gap > 0.0 && cut < farthest_cut;
    const Real q = mixes ? walk.odds / (walk.remaining * walk.odds + 1.0) : real(0.0);
    const Pair w = stream.words(kIncrements, step);
    Move move = {law.draw(w.first), real(0.0)};
    const Mask jumps = uniform(w.second) < q, is_rare = is_last || jumps || (mixes && move.x > cut);
    if (any(is_rare)) move = select(is_rare, with_tail(move.x, cut, q, jumps, is_last, w.first), move);
    walk.plain *= is_rare ? real(1.0) : 1.0 - q;
    walk.log_weight += move.log_weight, walk.gap -= move.x, walk.remaining -= 1.0;
    return is_last;
  }

  DEVICE Real value(const State& walk) const { return exp(walk.log_weight) / walk.plain; }
};
}  // namespace dynamic
