// Chan, Deng and Lai (3.23): a walk with one increment forced above its cut.
// Mirrors gpurare/methods/sisr/kernels.py.
namespace sisr_walk_jump {
struct Kernel {
  using Schedule = Walks;
  Sampler law;
  CountTable forced_step;
  Ramp cut, boundary;
  int64 horizon;

  struct State {
    Real sum, log_weight, members, forced, jump;
  };

  DEVICE State start(const Stream& stream) const {
    const Count forced = forced_step.draw(stream);
    const Real log_tail = law.table.log_tail(cut.at_each(forced.n)) + log(uniform(stream.words(kSpecial).first));
    return {real(0.0), forced.log_weight, real(0.0), to_real(forced.n), law.table.upper_quantile(log_tail)};
  }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Mask is_forced = to_real(step) == walk.forced;
    const Real x = is_forced ? walk.jump : law.draw(stream.words(kIncrements, step).first);
    walk.sum += x, walk.members += indicator(is_forced || x > cut.at_each(step));
    const Mask crossed = walk.sum > boundary.at_each(step), over = crossed || step + 1 >= horizon;
    walk.log_weight = over && !(crossed && to_real(step) >= walk.forced) ? minus_infinity() : walk.log_weight;
    return over;
  }

  DEVICE Real value(const State& walk) const { return exp(walk.log_weight) / larger(walk.members, real(1.0)); }
};
}  // namespace sisr_walk_jump
