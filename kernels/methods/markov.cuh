// Chan, Deng and Lai's particles for a Markov walk. Mirrors gpurare/methods/sisr/markov.py.
//
// A particle's potential is Chernoff's bound on its chance, given its sum and its state. While that is below 1, its
// move and its step are tilted to keep the potential level, and resampling evens out what is left.
namespace markov {
struct State {
  Cells cells;
  Choice plain, tilted;
};

struct Kernel {
  using Schedule = Particles;
  int64 size, steps, evenness;
  const State* states;
  int64 state_count;  // the start is one more, which no move leads to
  // By stage, then by state, then by the next state. Stage 0 is not tilted.
  const double* thresholds;
  const double* log_ratios;
  const double* log_reaches;  // by stage and state: log E exp(theta * the remaining steps), less `rate` for each
  double theta, rate, boundary;
  int64 is_maximum;

  struct Particle {
    Real sum, state;  // the sum is kHuge once a maximum has crossed
  };

  DEVICE Particle start() const { return {real(0.0), real(static_cast<double>(state_count))}; }

  // One for each count of remaining steps up to 64, and then four to an octave.
  DEVICE static int64 stage(int64 remaining) {
    int64 octaves = 0;
    if (remaining < 64) return remaining;
    while (remaining >> octaves >= 8) ++octaves;
    return 44 + 4 * octaves + (remaining >> octaves);
  }

  DEVICE Real log_potential(Real sum, Int state, int64 remaining) const {
    const Real reach =
        gather(log_reaches + stage(remaining) * (state_count + 1), state) + rate * static_cast<double>(remaining);
    return sum == kHuge ? real(0.0) : smaller(theta * (sum - boundary) + reach, real(0.0));
  }

  DEVICE Real move(Particle& particle, int64 step, Pair w) const {
    const Int last = (Int)(bits_of(particle.state + 0x1p52) & 0xff);
    const Real before = log_potential(particle.sum, last, steps - step), u = uniform(w.second);
    const Mask is_tilted = before < 0.0;
    const Int row = ((is_tilted ? integer(stage(steps - step) * (state_count + 1)) : integer(0)) + last) * state_count;
    Int state = integer(0);
    ROLLED for (int s = 0; s < (int)state_count - 1; ++s) state +=
        gather(thresholds + s, row) <= u ? integer(1) : integer(0);

    Real x = real(0.0), log_ratio = gather(log_ratios, row + state);
    ROLLED for (int s = 0; s < (int)state_count; ++s) {
      const Mask is_in = state == s;
      if (!any(is_in)) continue;
      const State& own = states[s];
      Int cell = own.tilted.pick(w.first);
      Real log_weight = gather(own.tilted.log_weights, cell);
      if (!all(is_tilted)) {
        cell = is_tilted ? cell : own.plain.pick(w.first);
        log_weight = is_tilted ? log_weight : gather(own.plain.log_weights, cell);
      }
      x = is_in ? own.cells.draw(cell, w.first) : x, log_ratio += is_in ? log_weight : real(0.0);
    }
    if (particle.sum = particle.sum == kHuge ? particle.sum : particle.sum + x; is_maximum)
      particle.sum = particle.sum > boundary ? real(kHuge) : particle.sum;
    particle.state = to_real(state);
    return log_ratio + log_potential(particle.sum, state, steps - step - 1) - (step ? before : real(0.0));
  }

  DEVICE Real log_payoff(const Particle& particle) const {
    return particle.sum > boundary ? real(0.0) : minus_infinity();
  }
};
}  // namespace markov
