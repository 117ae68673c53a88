// Glasserman and Li's two steps for a loan book, with a warp to a replicate. Mirrors gpurare/methods/shifted/loans.py.
//
// Loans lie in rounds of 32. Within one of four groups of rounds, those at one place have like amounts, and make a
// slot. The tilt is found from the slots' mean chances.
namespace loans {
constexpr int kGroups = 4, kSlots = 32 * kGroups, kMostFactors = 64, kNewtonSteps = 4;
constexpr double kSteepest = 300.0;  // the most that a default's log odds rise by

struct Kernel {
  using Schedule = Factors;
  Sampler normal;
  int64 warp_words, keeps_chances, factors;
  const uint64* group_ends;  // in rounds, and even
  const double* amounts;
  const double* offsets;
  const double* loadings;  // by round, factor and place
  const double* slot_totals;
  const double* slot_amounts;
  Mixing mixing;
  double frailty_sign;
  Chart chance;
  double aim;  // the mean loss to tilt to
  // The mixture of shifts, with 32 components.
  Choice choice;
  const double* factor_shifts;  // by factor
  const double* common_shifts;
  const double* log_shares;  // less half the squared shift, and the log of `unit`
  double log_unit;
  Outcomes outcomes;

  struct Given {
    const double* factors;
    Real stretch, drift;
  };

  // The chances of default at a place of two rounds.
  DEVICE void chances(const Given& given, int round, int place, Real (&p)[2]) const {
    const double* own = loadings + round * factors * 32 + place;
    UNROLL for (int i = 0; i < 2; ++i) p[i] = load(offsets + (round + i) * 32 + place) * given.stretch + given.drift;
    Real others[2] = {};  // a second chain, so that the additions do not wait for each other
    ROLLED for (int f = 0; f < (int)factors; f += 2) {
      UNROLL for (int i = 0; i < 2; ++i) {
        p[i] += given.factors[f] * load(own + (i * factors + f) * 32);
        others[i] += given.factors[f + 1] * load(own + (i * factors + f + 1) * 32);
      }
    }
    UNROLL for (int i = 0; i < 2; ++i) p[i] = clamp(chance(p[i] + others[i]), 0.0, 1.0);
  }

  // Draws the factors into `memory`, and returns the mixture's density over theirs.
  DEVICE Real draw_factors(const Stream& stream, Int component, Real w, double* memory) const {
    for (int f = 0; f < (int)factors; f += kWarp) {
      const Int own = f + lane() < factors ? f + lane() : integer(0);
      store(memory + f, normal.draw(stream.words(kSpecial, own).first) + gather(factor_shifts, own * 32 + component));
    }
    warp_sync();
    Added<1> density = {};
    for (int m = 0; m < 32; m += kWarp) {
      Real exponent = w * load(common_shifts + m) + load(log_shares + m);
      ROLLED for (int f = 0; f < (int)factors; ++f) exponent += memory[f] * load(factor_shifts + f * 32 + m);
      density.at[0] += exp(exponent);
    }
    return warp_merge(density).at[0];
  }

  // A few of Newton's steps on the log of the mean loss, kept within a bracket. Any tilt is unbiased.
  DEVICE Real tilt(const double* slot_chances) const {
    Real theta = real(0.0), low = real(0.0), high = real(kHuge);
    ROLLED for (int step = 0; step < kNewtonSteps; ++step) {
      Added<2> moments = {};
      for (int s = 0; s < kSlots; s += kWarp) {
        const Real p = load(slot_chances + s), amount = load(slot_amounts + s),
                   raised = p * exp(smaller(theta * amount, real(kSteepest)));
        const Real q = raised / (1.0 - p + raised), mean = q * load(slot_totals + s);
        moments.merge({{mean, mean * (1.0 - q) * amount}});
      }
      moments = warp_merge(moments);
      const Real mean = larger(moments.at[0], real(1e-300)), lacks = log(aim / mean);
      if (step == 0 && all(lacks <= 0.0)) break;
      low = lacks > 0.0 ? theta : low, high = lacks > 0.0 ? high : theta;
      const Real next = theta + lacks * mean / larger(moments.at[1], 1e-6 * mean * slot_amounts[0]);
      theta = next >= low && next <= high ? next : 0.5 * (low + high);
    }
    return theta;
  }

  // The loss and the log of the weight.
  DEVICE Added<2> one(const Stream& stream, Int component, Real w, Real mixed, double* memory) const {
    double *slot_chances = memory + kMostFactors, *kept = slot_chances + kSlots;
    const Real density = draw_factors(stream, component, w, memory);
    const Given given = {memory, mixing.kind == Mixing::kStudent ? 1.0 / mixed : real(1.0), frailty_sign * mixed};
    for (int s = 0; s < kSlots; s += kWarp) {
      Real mean = real(0.0), p[2];
      for (int round = s < 32 ? 0 : (int)group_ends[s / 32 - 1]; round < (int)group_ends[s / 32] && aim > 0.0;
           round += 2) {
        chances(given, round, s % 32, p);
        UNROLL for (int i = 0; i < 2; ++i) {
          mean += p[i] * load(amounts + (round + i) * 32 + s % 32);
          if (keeps_chances) store(kept + (round + i) * 32 + s % 32, p[i]);
        }
      }
      store(slot_chances + s, smaller(mean / larger(load(slot_totals + s), real(1e-300)), real(1.0)));
    }
    const Real theta = aim > 0.0 ? tilt(slot_chances) : real(0.0);
    const bool is_tilted = any(theta > 0.0);

    Added<2> totals = {};
    Real product = real(1.0);
    for (int i = 0; i < 16 * (int)group_ends[kGroups - 1]; i += kWarp) {
      const int round = i / 32 * 2, place = i % 32;
      const Pair words = stream.words(kIncrements, i + lane());
      Real p[2];
      if (!keeps_chances) chances(given, round, place, p);
      UNROLL for (int j = 0; j < 2; ++j) {
        const Real amount = load(amounts + (round + j) * 32 + place),
                   own = keeps_chances ? load(kept + (round + j) * 32 + place) : p[j];
        const Real odds = is_tilted ? exp(smaller(theta * amount, real(kSteepest))) : real(1.0),
                   total = 1.0 + own * (odds - 1.0);
        const Mask defaults = uniform(j ? words.second : words.first) * total < own * odds;
        totals.at[0] += defaults ? amount : real(0.0);
        if (is_tilted) product *= defaults ? total / odds : total;
      }
      if (any(product > 1e30 || product < 1e-30)) totals.at[1] += log(product), product = real(1.0);
    }
    totals.at[1] += log(product);
    totals = warp_merge(totals);
    return totals.at[1] += log_unit - log(larger(density, real(1e-300))), totals;
  }

  DEVICE void replicates(const Output& output, double* memory) const {
    const Pair words = output.launch.stream(output.index).words(kCount);
    const Int component = choice.pick(words.first);
    const Real w = normal.draw(words.second) + gather(common_shifts, component), mixed = mixing.of_common(w);
    const Added<2> totals = Factors::in_turn<Added<2>>(output, [&](int owner) {
      return one(output.launch.stream(integer(warp_value(output.index, owner))), integer(warp_value(component, owner)),
                 real(warp_value(w, owner)), real(warp_value(mixed, owner)), memory);
    });
    outcomes.put(totals.at[0], real(0.0), exp(smaller(totals.at[1], real(600.0))), output);
  }
};
}  // namespace loans
