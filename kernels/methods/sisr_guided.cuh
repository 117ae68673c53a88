// Chan, Deng and Lai, Section 2 with the guide (4.4). Mirrors gpurare/methods/sisr_guided.py.
//
// The guide is a stack of layers: layer i has height drops[i] wherever the gap to the threshold
// is below grid[i], and the last lies everywhere. So (2.5) is a mixture of the law's tails.
namespace sisr_guided {
struct Kernel {
  using Schedule = Particles;
  int64 size, steps, evenness;
  LawTable law;
  int64 points, exact_rows, row_stride;
  const double* grid;
  const double* drops;  // points + 1 to a row
  double threshold, first_mass;

  struct Particle {
    Real gap, mass;  // `mass` is the normalising constant of the next step
  };

  DEVICE Particle start() const { return {real(threshold), real(first_mass)}; }

  DEVICE const double* layers(int64 remaining) const {
    const int64 row = remaining <= exact_rows ? remaining : exact_rows + (remaining - exact_rows) / row_stride;
    return drops + row * (points + 1);
  }

  DEVICE Word choose(const Particle& particle, int64 step, Pair w) const {
    const double* drop = layers(steps - step);
    Real rest = uniform(w.second) * particle.mass - drop[points], least = minus_infinity();
    for (int64 i = points - 1; i >= 0 && any(rest >= 0.0); --i) {
      const Real mass = drop[i] * law.tail(particle.gap - grid[i]);
      least = rest >= 0.0 && mass > 0.0 ? particle.gap - grid[i] : least;
      rest -= mass;
    }
    const Real log_tail = least > -kHuge ? law.log_tail(least) : real(0.0);
    return bits_of(law.upper_quantile(log_tail + log(uniform(w.first))));
  }

  DEVICE Real move(Particle& particle, int64 step, Word x) const {
    const double* drop = layers(steps - step);
    particle.gap -= from_bits(x);
    Real guide = real(drop[points]);
    for (int64 i = 0; i < points; ++i) guide += particle.gap < grid[i] ? real(drop[i]) : real(0.0);
    if (step + 1 == steps) return law.log_tail(particle.gap) - log(guide);
    drop = layers(steps - step - 1);
    particle.mass = real(drop[points]);
    for (int64 i = 0; i < points; ++i) particle.mass += drop[i] * law.tail(particle.gap - grid[i]);
    return log(particle.mass) - log(guide);  // w_k of (2.5)
  }

  DEVICE Real log_payoff(const Particle&) const { return log(real(first_mass)); }
};
}  // namespace sisr_guided
