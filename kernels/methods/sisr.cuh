// Chan, Deng and Lai, Sections 3.1, 3.2 and 4.2: the paths with no large increment, on
// standardised increments. Mirrors gpurare/methods/sisr/kernels.py.
namespace sisr {
struct Kernel {
  using Schedule = Particles;
  int64 size, steps, evenness;
  Cells cells;
  Choice proposal;  // (3.4), cell by cell
  double theta;
  Ramp cut, boundary;
  int64 is_maximum;
  int64 first_step;  // of a maximum: the class starts here
  double top;        // of a sum: where the part with one large increment ends

  struct Particle {
    Real sum;  // kHuge once a maximum has crossed
  };

  DEVICE Particle start() const { return {real(0.0)}; }

  DEVICE Word choose(const Particle&, int64, Pair w) const {
    return bits_of(Cells::order(proposal.pick(w.first), w.first));
  }

  DEVICE Real move(Particle& particle, int64 step, Word chosen) const {
    const Small cell = (Small)Cells::cell_at(from_bits(chosen));
    const Real x = cells.draw(cell, chosen), sum = particle.sum + x, at = to_real(integer(step));
    const Real log_weight =
        is_above(x, cut.at_real(at)) ? minus_infinity() : theta * x + gather(proposal.log_weights, cell);  // (3.5)
    if (!is_maximum) return particle.sum = sum, log_weight;

    const Mask stopped = is_same(particle.sum, real(kHuge)), crosses = is_above(sum, boundary.at_real(at));
    particle.sum = stopped || crosses ? real(kHuge) : sum;
    if (__builtin_expect(!any(crosses && !stopped), 1)) return stopped ? real(0.0) : log_weight;
    const Real on_crossing = step < first_step ? minus_infinity() : -theta * (sum - boundary.at(first_step));
    return stopped ? real(0.0) : log_weight + (crosses ? on_crossing : real(0.0));  // (3.22)
  }

  DEVICE Real log_payoff(const Particle& particle) const {
    if (is_maximum) return particle.sum == kHuge ? real(-theta * boundary.at(first_step)) : minus_infinity();
    // The last increment is integrated out: below the cut for A1, and up to `top` for A3.
    const Real needed = cells.table.tail(boundary.at(0) - particle.sum), at_cut = cells.table.tail(real(cut.at(0)));
    const Real a1 = larger(needed - at_cut, real(0.0));
    const Real a3 = larger(smaller(needed, at_cut) - cells.table.tail(real(top)), real(0.0));
    return log(a1 + (steps + 1.0) * a3) - theta * particle.sum;
  }
};
}  // namespace sisr
