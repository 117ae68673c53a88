// Glasserman and Li's two steps for a loan book, with a warp to a replicate. Mirrors gpurare/methods/shifted/loans.py.
//
// Loans lie in rounds of 32. Within one of four groups of rounds, those at one place have like amounts, and make a
// slot. The tilt is found from the slots' mean chances, and but in the first group a slot's loans share their odds.
namespace loans {
constexpr int kGroups = 4, kSlots = 32 * kGroups, kMostFactors = 64, kMostSectors = 128, kNewtonSteps = 4;
constexpr double kSteepest = 300.0;  // the most that a default's log odds rise by

struct Kernel {
  using Schedule = Factors;
  Sampler normal;
  int64 warp_words, keeps_chances, factors, sector_count;
  const uint64* group_ends;  // in rounds, and multiples of 4
  const double* amounts;
  const double* offsets;
  // By round, factor and place. They are the loans' own, or with a `sector_count` the sectors'.
  const double* loadings;
  const uint64* sectors;        // of the loans
  const double* sensitivities;  // a loan's loadings over its sector's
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

  // A warp's memory.
  struct Given {
    double *factors, *sectors, *slots;
    double* chances;
    bool has_chances;  // or there is no room for them, and they are worked out twice
    Real stretch, drift;
  };

  // Adds the factors times the loadings at a place of N rounds.
  template <int N> DEVICE void add_factors(const Given& given, int round, int place, Real (&x)[N]) const {
    const double* own = loadings + round * factors * 32 + place;
    ROLLED for (int f = 0; f < (int)factors; ++f) {
      UNROLL for (int i = 0; i < N; ++i) x[i] += given.factors[f] * load(own + (i * factors + f) * 32);
    }
  }

  // The chances of default at a place of four rounds.
  DEVICE void chances(const Given& given, int round, int place, Real (&p)[4]) const {
    const int first = round * 32 + place;
    UNROLL for (int i = 0; i < 4; ++i) p[i] = load(offsets + first + 32 * i) * given.stretch + given.drift;
    if (sector_count) {
      UNROLL for (int i = 0; i < 4; ++i) p[i] +=
          load(sensitivities + first + 32 * i) * gather(given.sectors, (Int)load(sectors + first + 32 * i));
    } else {
      add_factors(given, round, place, p);
    }
    chance.at_each(p);
    UNROLL for (int i = 0; i < 4; ++i) p[i] = clamp(p[i], 0.0, 1.0);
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

  DEVICE int first_round(int group) const { return group ? (int)group_ends[group - 1] : 0; }

  // Leaves the slots' mean chances in `given.slots`.
  DEVICE void survey(const Given& given) const {
    for (int s = 0; s < kSlots; s += kWarp) store(given.slots + s, real(0.0));
    ROLLED for (int group = 0; group < kGroups; ++group) {
      for (int i = 8 * first_round(group); i < 8 * (int)group_ends[group]; i += kWarp) {
        const int round = i / 32 * 4, place = i % 32;
        Real mean = load(given.slots + 32 * group + place), p[4];
        chances(given, round, place, p);
        UNROLL for (int j = 0; j < 4; ++j) {
          mean += p[j] * load(amounts + (round + j) * 32 + place);
          if (given.has_chances) store(given.chances + (round + j) * 32 + place, p[j]);
        }
        store(given.slots + 32 * group + place, mean);
      }
    }
    for (int s = 0; s < kSlots; s += kWarp)
      store(given.slots + s, smaller(load(given.slots + s) / larger(load(slot_totals + s), real(1e-300)), real(1.0)));
  }

  // Whether a uniform times `total` is below `part`. Its first 32 bits are `half`, which all but always decide.
  DEVICE static Mask is_below(Word half, Real total, Real part, const Stream& stream, int loan) {
    const Real gap = part - (from_bits(kOneBits | half << 20) - 1.0) * total, grain = 0x1p-32 * total;
    if (__builtin_expect(!any((gap > 0.0) ^ (gap > grain)), 1)) return gap > 0.0;
    return is_below_closely(gap, grain, stream, loan);
  }
  COLD static Mask is_below_closely(Real gap, Real grain, const Stream& stream, int loan) {
    return gap > grain * uniform(stream.words(kRefining, loan + lane()).first);
  }

  // Draws the defaults of a group, and adds their loss and the log of their weight.
  template <bool kOwnOdds>
  DEVICE void add_group(const Given& given, const Stream& stream, int group, Real theta, Added<2>& totals) const {
    Real products[2] = {real(1.0), real(1.0)};  // two, since more than two steep factors could overflow one
    for (int i = 8 * first_round(group); i < 8 * (int)group_ends[group]; i += kWarp) {
      const int round = i / 32 * 4, place = i % 32;
      const Pair words = stream.words(kIncrements, i + lane());
      Real p[4], rise = smaller(theta * load(slot_amounts + 32 * group + place), real(kSteepest));
      Real odds = load(given.slots + 32 * group + place);
      if (!given.has_chances) chances(given, round, place, p);
      UNROLL for (int j = 0; j < 4; ++j) {
        const int loan = (round + j) * 32 + place;
        const Real amount = load(amounts + loan), own = given.has_chances ? load(given.chances + loan) : p[j];
        if (kOwnOdds) rise = smaller(theta * amount, real(kSteepest)), odds = exp(rise);
        const Real total = 1.0 + own * (odds - 1.0);
        const Word half = (j / 2 ? words.second : words.first) >> j % 2 * 32 & 0xffffffffull;
        const Mask defaults = is_below(half, total, own * odds, stream, loan);
        totals.merge({{defaults ? amount : real(0.0), defaults ? -rise : real(0.0)}});
        products[j / 2] *= total;
      }
      if (!any(larger(products[0], products[1]) > 1e30)) continue;
      totals.at[1] += log(products[0]) + log(products[1]), products[0] = products[1] = real(1.0);
    }
    totals.at[1] += log(products[0] * products[1]);
  }

  // The loss and the log of the weight.
  DEVICE Added<2> one(const Stream& stream, Int component, Real w, const Given& given) const {
    const Real density = draw_factors(stream, component, w, given.factors);
    for (int s = 0; s < (int)sector_count; s += kWarp) {
      Real x[1] = {};
      add_factors(given, s / 32, s % 32, x), store(given.sectors + s, x[0]);
    }
    warp_sync();
    Real theta = real(0.0);
    if (aim > 0.0) survey(given), theta = tilt(given.slots);
    for (int s = 0; s < kSlots; s += kWarp)
      store(given.slots + s, exp(smaller(theta * load(slot_amounts + s), real(kSteepest))));
    Added<2> totals = {};
    add_group<true>(given, stream, 0, theta, totals);
    ROLLED for (int group = 1; group < kGroups; ++group) add_group<false>(given, stream, group, theta, totals);
    totals = warp_merge(totals);
    return totals.at[1] += log_unit - log(larger(density, real(1e-300))), totals;
  }

  DEVICE void replicates(const Output& output, double* memory) const {
    const Pair words = output.launch.stream(output.index).words(kCount);
    const Int component = choice.pick(words.first);
    const Real w = normal.draw(words.second) + gather(common_shifts, component), mixed = mixing.of_common(w);
    double* const slots = memory + kMostFactors + kMostSectors;
    double* const kept = kManyTeams ? slots + kSlots : output.launch.saved;  // a CPU has room for any book
    const bool keeps = kManyTeams ? keeps_chances : aim > 0.0;
    const Added<2> totals = Factors::in_turn<Added<2>>(output, [&](int owner) {
      const Real own = real(warp_value(mixed, owner)),
                 stretch = mixing.kind == Mixing::kStudent ? 1.0 / own : real(1.0);
      return one(output.launch.stream(integer(warp_value(output.index, owner))), integer(warp_value(component, owner)),
                 real(warp_value(w, owner)),
                 {memory, memory + kMostFactors, slots, kept, keeps, stretch, frailty_sign * own});
    });
    outcomes.put(totals.at[0], real(0.0), exp(smaller(totals.at[1], real(600.0))), output);
  }
};
}  // namespace loans
