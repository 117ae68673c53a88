// A tilted walk, run until it passes the threshold or its horizon: `siegmund`, and with no tilt
// `crude`. Mirrors gpurare/methods/shared/passage.py.
namespace passage {
struct Kernel {
  using Schedule = Walks;
  Sampler tilted;
  double theta, log_mgf, threshold, horizon;

  struct State {
    Real sum, steps;
  };

  DEVICE State start(const Stream&) const { return {real(0.0), real(0.0)}; }
  DEVICE Mask is_over(const State& walk) const { return walk.sum > threshold || walk.steps >= horizon; }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Pair w = stream.words(kIncrements, step);
    const State once = {walk.sum + tilted.draw(w.first), walk.steps + 1.0};
    walk = select(is_over(once), once, State{once.sum + tilted.draw(w.second), once.steps + 1.0});
    return is_over(walk);
  }

  DEVICE Real value(const State& walk) const {
    return walk.sum > threshold ? exp(walk.steps * log_mgf - theta * walk.sum) : real(0.0);
  }
};
}  // namespace passage
