// Chan, Deng and Lai, Sections 3.1, 3.2 and 4.2: the paths with no large increment, on
// standardised increments. Mirrors gpurare/methods/sisr/kernels.py.
namespace sisr {
struct Kernel {
  using Schedule = Particles;
  int64 size, steps;
  double cv_threshold;
  Sampler law;
  double theta, mixture;
  Ramp cut, boundary;
  int64 is_maximum;
  int64 first_step;  // of a maximum: the class starts here
  double top;        // of a sum: where the part with one large increment ends

  struct Particle {
    Real sum;  // kHuge once a maximum has crossed
  };

  DEVICE Particle start() const { return {real(0.0)}; }

  DEVICE Real move(Particle& particle, int64 step, Pair w) const {
    const double c = cut.at(step), pi = 1.0 - 1.0 / c;
    const Real x = uniform(w.second) < mixture ? law.draw(w.first) : 1.0 / (1.0 - pi * uniform(w.first));  // (3.4)
    Real q_over_f = real(mixture);
    if (any(x >= 1.0)) {
      const Real f = larger(law.table.density(larger(x, real(1.0))), real(1e-300));
      q_over_f += x >= 1.0 ? (1.0 - mixture) / (pi * x * x * f) : real(0.0);
    }
    const Real log_weight = x <= c ? theta * x - log(q_over_f) : minus_infinity();  // (3.5)
    const Real sum = particle.sum + x;
    if (!is_maximum) return particle.sum = sum, log_weight;

    const Mask stopped = particle.sum == kHuge, crosses = sum > boundary.at(step);
    const Real on_crossing = step < first_step ? minus_infinity() : -theta * (sum - boundary.at(first_step));
    particle.sum = stopped || crosses ? real(kHuge) : sum;
    return stopped ? real(0.0) : log_weight + (crosses ? on_crossing : real(0.0));  // (3.22)
  }

  DEVICE Real log_payoff(const Particle& particle) const {
    if (is_maximum) return particle.sum == kHuge ? real(-theta * boundary.at(first_step)) : minus_infinity();
    // The last increment is integrated out: below the cut for A1, and up to `top` for A3.
    const Real needed = law.table.tail(boundary.at(0) - particle.sum), at_cut = law.table.tail(real(cut.at(0)));
    const Real a1 = larger(needed - at_cut, real(0.0));
    const Real a3 = larger(smaller(needed, at_cut) - law.table.tail(real(top)), real(0.0));
    return log(a1 + (steps + 1.0) * a3) - theta * particle.sum;
  }
};
}  // namespace sisr
