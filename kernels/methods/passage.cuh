// A tilted walk, run until it passes the threshold or its horizon: `siegmund`, and with no tilt
// `crude`. Mirrors gpurare/methods/shared/passage.py.
namespace passage {
struct Kernel {
  using Schedule = Walks;
  Sampler gain, cost;
  int64 has_cost;
  double theta, log_mgf, threshold;
  double spread;           // the mean of an exponential term that each replicate adds to the threshold
  double horizon, budget;  // on the steps, and on their costs

  struct State {
    Real sum, steps, spent, level;
  };

  DEVICE State start(const Stream& stream) const {
    const Real level =
        spread == 0.0 ? real(threshold) : threshold - spread * log(uniform(stream.words(kSpecial).first));
    return {real(0.0), real(0.0), real(0.0), level};
  }

  DEVICE Mask is_over(const State& walk) const { return walk.sum > walk.level || walk.steps >= horizon; }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Pair w = stream.words(kIncrements, step);
    walk.sum += gain.draw(w.first), walk.steps += 1.0;
    const Real second = (has_cost ? cost : gain).draw(w.second);
    if (has_cost) {
      walk.sum -= second, walk.spent += second;
      return is_over(walk) || walk.spent > budget;
    }
    const Mask stays = is_over(walk);
    walk.sum = stays ? walk.sum : walk.sum + second, walk.steps = stays ? walk.steps : walk.steps + 1.0;
    return is_over(walk);
  }

  DEVICE Real value(const State& walk) const {
    Real log_weight = walk.steps * log_mgf - theta * walk.sum;
    if (spread != 0.0) log_weight += (walk.level - threshold) / spread + log(real(spread));
    return walk.sum > walk.level && walk.spent <= budget ? exp(log_weight) : real(0.0);
  }
};
}  // namespace passage
