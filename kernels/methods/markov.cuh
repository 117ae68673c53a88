// Chan, Deng and Lai's particles for a Markov walk. Mirrors gpurare/methods/sisr/markov.py.
//
// A particle's potential is Chernoff's bound on its chance, given its sum and its state. While that is below 1, its
// move and its step are tilted to keep the potential level, and resampling evens out what is left.
namespace markov {
struct Kernel {
  using Schedule = Particles;
  int64 size, steps, evenness;
  // The states' tables lie end to end, so that lanes in unlike states draw together.
  const Cells* cells;
  const double* rows;  // of those cells, 2^slot_bits for each state
  Choice choices;      // plain and then tilted, for each state
  int64 state_count;   // the start is one more, which no move leads to
  // By stage, then by state, then by the next state. Stage 0 is not tilted.
  const double* thresholds;
  const double* log_ratios;
  const double* log_reaches;  // by stage and state: log E exp(theta * the remaining steps), less `rate` for each
  double theta, rate, boundary;
  int64 is_maximum;

  struct Particle {
    Real sum;    // kHuge once a maximum has crossed
    Real state;  // in its bits
  };

  DEVICE Particle start() const { return {real(0.0), from_bits(word(state_count))}; }

  // One for each count of remaining steps up to 64, and then four to an octave.
  DEVICE static int64 stage(int64 remaining) {
    int64 octaves = 0;
    if (remaining < 64) return remaining;
    while (remaining >> octaves >= 8) ++octaves;
    return 44 + 4 * octaves + (remaining >> octaves);
  }

  DEVICE Real log_potential(Real sum, Small state, int64 remaining) const {
    const Real reach =
        gather(log_reaches + stage(remaining) * (state_count + 1), state) + rate * static_cast<double>(remaining);
    return sum == kHuge ? real(0.0) : smaller(theta * (sum - boundary) + reach, real(0.0));
  }

  COLD Real mended(Real x, Small state, Small cell, Word w) const {
    ROLLED for (int s = 0; s < (int)state_count; ++s) {
      const Mask lacks = is_nan(x) && state == s;
      if (any(lacks)) x = lacks ? cells[s].draw(lacks ? cell : (Small)integer(cells[s].first_upper), w) : x;
    }
    return x;
  }

  DEVICE static Small state_of(const Particle& particle) { return (Small)(bits_of(particle.state) & 0xff); }

  // Where the moves from a particle's state start.
  DEVICE Small moves_of(const Particle& particle, int64 step, Mask is_tilted) const {
    const Small from =
        (is_tilted ? (Small)integer(stage(steps - step) * (state_count + 1)) : Small{}) + state_of(particle);
    return (Small)multiply((Half)from, half_of((unsigned)state_count));
  }

  // The draw's item among all the `choices`, which tells its state, above the bits of its place.
  DEVICE Word choose(const Particle& particle, int64 step, Pair w) const {
    const Mask is_tilted = log_potential(particle.sum, state_of(particle), steps - step) < 0.0;
    const Small moves = moves_of(particle, step, is_tilted);
    Small state = {};
    ROLLED for (int s = 0; s < (int)state_count - 1; ++s) state +=
        gather(thresholds + s, moves) <= uniform(w.second) ? (Small)integer(1) : Small{};
    const Small first = (2 * state + (is_tilted ? (Small)integer(1) : Small{})) << choices.slot_bits;
    return bits_of(Cells::order(first + choices.pick(w.first, first), w.first));
  }

  DEVICE Real move(Particle& particle, int64 step, Word chosen) const {
    const Small item = (Small)Cells::cell_at(from_bits(chosen)), cell = item & ((1 << choices.slot_bits) - 1);
    const Small table = (Small)((Half)item >> choices.slot_bits), state = (Small)((Half)table >> 1);
    const Real before = log_potential(particle.sum, state_of(particle), steps - step);
    const Real log_ratio =
        gather(log_ratios, moves_of(particle, step, (table & 1) == 1) + state) + gather(choices.log_weights, item);
    Real x = polynomial(rows, (state << choices.slot_bits) + cell, Cells::place(chosen));
    if (__builtin_expect(any(is_nan(x)), 0)) x = mended(x, state, cell, chosen);
    if (particle.sum = particle.sum == kHuge ? particle.sum : particle.sum + x; is_maximum)
      particle.sum = particle.sum > boundary ? real(kHuge) : particle.sum;
    particle.state = from_bits((Word)state);
    return log_ratio + log_potential(particle.sum, state, steps - step - 1) - (step ? before : real(0.0));
  }

  DEVICE Real log_payoff(const Particle& particle) const {
    return particle.sum > boundary ? real(0.0) : minus_infinity();
  }
};
}  // namespace markov
