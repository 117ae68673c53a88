// Dupuis, Leder and Wang, Sections 2.1 and 3.2. Mirrors gpurare/methods/dynamic.py.
namespace dynamic {
struct Kernel {
  using Schedule = Walks;
  Sampler law;
  CountTable count;
  double threshold;
  double switch_count;           // K
  double a_short, a_long;        // a0 and a1
  double odds_short, odds_long;  // a^(-alpha / 2) for each

  struct State {
    Real gap, log_weight, remaining, a, odds;
  };

  DEVICE State start(const Stream& stream) const {
    const Count drawn = count.draw(stream);
    const Real n = to_real(drawn.n);
    const Mask is_short = n <= switch_count;
    return {real(threshold), drawn.log_weight, n - 1.0, is_short ? real(a_short) : real(a_long),
            is_short ? real(odds_short) : real(odds_long)};
  }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Mask is_last = walk.remaining == 0.0;
    const Real cut = is_last ? walk.gap : walk.a * walk.gap, log_tail = law.table.log_tail(cut);
    const Mask mixes = !is_last && walk.gap > 0.0 && log_tail > -700.0;
    const Real q = mixes ? walk.odds / (walk.remaining * walk.odds + 1.0) : real(0.0);
    const Pair w = stream.words(kIncrements, step);
    const Mask jumps = uniform(w.second) < q;
    Real x = law.draw(w.first);
    if (any(jumps)) x = jumps ? law.table.upper_quantile(log_tail + log(uniform(w.first))) : x;
    const Real density_ratio = 1.0 - q + (mixes && (jumps || x > cut) ? q * exp(-log_tail) : real(0.0));
    walk.log_weight += is_last ? log_tail : -log(density_ratio);
    walk.gap -= x, walk.remaining -= 1.0;
    return is_last;
  }

  DEVICE Real value(const State& walk) const { return exp(walk.log_weight); }
};
}  // namespace dynamic
