// One band of the banded estimator for a finite horizon. Mirrors gpurare/methods/banded/walks.py.
namespace banded_walk {
struct Kernel {
  using Schedule = Walks;
  Cells cells;
  Choice below_cut, in_band;
  int64 first_in_band;
  CountTable forced_step;
  int64 horizon;
  double threshold;

  struct State {
    Real sum, log_weight, members, forced;
  };

  DEVICE State start(const Stream& stream) const {
    const Count forced = forced_step.draw(stream);
    return {real(0.0), forced.log_weight, real(0.0), to_real(forced.n)};
  }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Word w = stream.words(kIncrements, step).first;
    const Mask is_forced = to_real(step) == walk.forced;
    Int cell = below_cut.pick(w);
    Real log_weight = gather(below_cut.log_weights, cell);
    if (any(is_forced)) {
      const Int item = in_band.pick(w);
      cell = is_forced ? first_in_band + item : cell;
      log_weight = is_forced ? gather(in_band.log_weights, item) : log_weight;
    }
    walk.sum += cells.draw(cell, w), walk.log_weight += log_weight;
    walk.members += indicator(cell >= first_in_band);
    const Mask crossed = walk.sum > threshold;
    walk.log_weight = crossed && to_real(step) < walk.forced ? minus_infinity() : walk.log_weight;
    return crossed || step + 1 >= horizon;
  }

  DEVICE Real value(const State& walk) const {
    return walk.sum > threshold ? exp(walk.log_weight) / larger(walk.members, real(1.0)) : real(0.0);
  }
};
}  // namespace banded_walk
