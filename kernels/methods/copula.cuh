// Parts that a copula joins, with their normals shifted by a mixture. Mirrors gpurare/methods/shifted/parts.py.
//
// A few parts take one lane for each replicate. Many take the warp, whose lanes share them out, and merge the sum and
// the weight by shuffles. Part 4 c + q lies in the slot q * calls + c, so that both ways read their arrays in order.
#ifndef GPURARE_COPULA
#define GPURARE_COPULA
namespace copula {
constexpr int kDense = 3;  // shifts of all the normals. The first is common to the jumps.
using Totals = Added<3 + kDense>;
enum Field { kCapped = 0, kExcess = 1, kJumps = 2, kFirstDense = 3 };

DEVICE void draw_four(const Sampler& normal, const Stream& stream, Int call, Real (&e)[4]) {
  Pair pairs[2];
  philox(stream.key, stream.replicate,
         {stream.counter(kIncrements, 2 * call), stream.counter(kIncrements, 2 * call + 1)}, pairs);
  normal.draw({pairs[0].first, pairs[0].second, pairs[1].first, pairs[1].second}, e);
}

DEVICE void draw_four(const SingleSampler& normal, const Stream& stream, Int call, Real (&e)[4]) {
  const Pair pair = stream.words(kIncrements, call);
  const Duo x[2] = {normal.at(twin(pair.first)), normal.at(twin(pair.second))};
  UNROLL for (int q = 0; q < 4; ++q) e[q] =
      normal.centre + normal.scale * added(zeroed(x[q / 2], twin(word(0xffffffffull << (q % 2 ? 0 : 32)))));
  if (__builtin_expect(any_nan(e), 0)) {
    UNROLL for (int q = 0; q < 4; ++q) if (any(is_nan(e[q]))) {
      const Word half = (q / 2 ? pair.second : pair.first) >> q % 2 * 32 & 0xffffffffull;
      const Word w = SingleSampler::widened(half, stream.words(kRefining, 4 * call + q).first);
      e[q] = is_nan(e[q]) ? normal.exact.draw(w) : e[q];
    }
  }
}

// The component of the mixture that a replicate has picked, and its common normal.
struct Pick {
  Int dense, slot;  // of the part that jumps
  Real jump, w, mixed;
};

template <class Normal> struct Estimator {
  using Schedule = Factors;
  Normal normal;
  int64 warp_words, is_shared, parts, calls, factors, has_own;
  // The parts, by slot.
  const double* loadings;  // for each factor
  const double* own_weights;
  const uint64* first_rows;   // in `quantiles`
  const uint64* law_numbers;  // doubled, plus 1 for a part that falls as its uniform rises
  Mixing mixing;
  Chart quantiles, logit;
  const LawTable* laws;
  // The mixture. Its components are the jumps by slot, the other dense shifts, and no shift.
  Choice choice;
  const double* jumps;
  const double* common_shifts;
  const double* log_shares;     // less half the squared shift, and the log of `unit`
  const double* factor_shifts;  // for each dense shift, and zeros
  const double* own_shifts;     // likewise
  double slab_low, slab_high;   // of the common normal
  double unit;
  double cap;  // what a part has above it is known in the mean
  int64 by_line;
  Outcomes outcomes;

  template <bool kShared> DEVICE static Real at(const double* array, int64 i) {
    return kShared ? load(array + i) : real(array[i]);
  }
  template <bool kShared> DEVICE static Int at(const uint64* array, int64 i) {
    return (Int)(kShared ? load(array + i) : word(array[i]));
  }
  template <bool kShared> DEVICE static Int index(int64 i) { return kShared ? i + lane() : integer(i); }

  // Replaces each NaN from the law's own table. Only lanes with one law can do so together.
  template <bool kShared> COLD Real mended(Real x, Real coordinate, int64 slot) const {
    const Int number = at<kShared>(law_numbers, slot);
    const Real odds = logit(coordinate), rising = (number & 1) == 1 ? -odds : odds,
               small = exp(odds < 0.0 ? odds : -odds);
    if (!kShared) x = mended_by(laws[law_numbers[slot] >> 1], x, rising, small);
    for (unsigned waiting = kShared ? warp_ballot(is_nan(x)) : 0; waiting; waiting = warp_ballot(is_nan(x))) {
      const int64 chosen = warp_value(number, first_lane(waiting));
      const Real found = mended_by(laws[chosen >> 1], x, rising, small);
      x = number == chosen ? (is_nan(found) ? real(0.0) : found) : x;
    }
    return x;
  }

  DEVICE static Real mended_by(const LawTable& law, Real x, Real rising, Real small) {
    return any(is_nan(x)) ? law.mended(x, rising < 0.0, larger(small / (1.0 + small), real(1e-305))) : x;
  }

  template <bool kShared>
  DEVICE void draw_factors(const Stream& stream, const Pick& pick, double* memory, Totals& totals) const {
    const int64 padded = (factors + 31) / 32 * 32;
    for (int f = 0; f < (int)factors; f += kShared ? kWarp : 1) {
      const Mask wanted = index<kShared>(f) < factors;
      const Int own = wanted ? index<kShared>(f) : integer(0);
      const Real shift = gather(factor_shifts, pick.dense * padded + own) +
                         pick.jump * gather(loadings, own * (4 * calls) + pick.slot);
      const Real factor = exact(normal).draw(stream.words(kSpecial, own).first) + shift;
      store(memory + (kShared ? f : f * kWarp), factor);
      UNROLL for (int m = 0; m < kDense; ++m) totals.at[kFirstDense + m] +=
          factor * at<kShared>(factor_shifts, m * padded + f);
    }
    if (kShared) warp_sync();
  }

  // Leaves the normals of the parts 4 c to 4 c + 3 in `z`, and adds their own normals' products with the dense shifts.
  template <bool kShared>
  DEVICE void draw_normals(const Stream& stream, const Pick& pick, const double* memory, int c, Real* z,
                           Totals& totals) const {
    const int64 slots = 4 * calls;
    Real sums[4] = {}, e[4] = {};
    if (has_own) draw_four(normal, stream, index<kShared>(c), e);
    ROLLED for (int f = 0; f < (int)factors; ++f) {
      const Real factor = kShared ? real(memory[f]) : load(memory + f * kWarp);
      UNROLL for (int q = 0; q < 4; ++q) sums[q] += factor * at<kShared>(loadings, f * slots + q * calls + c);
    }
    UNROLL for (int q = 0; q < 4; ++q) {
      z[q] = sums[q];
      if (!has_own || 4 * c + q >= (int)parts) continue;
      const int64 slot = q * calls + c;
      const Real weight = at<kShared>(own_weights, slot);
      const Real own =
          e[q] +
          gather(own_shifts + slot, (Int)multiply((Half)pick.dense, half_of((unsigned)slots)) + index<kShared>(0)) +
          (index<kShared>(slot) == pick.slot ? pick.jump * weight : real(0.0));
      z[q] += weight * own;
      UNROLL for (int m = 0; m < kDense; ++m) totals.at[kFirstDense + m] +=
          own * at<kShared>(own_shifts, m * slots + slot);
    }
  }

  template <bool kShared>
  DEVICE Totals fold(const Launch& launch, Int replicate, Mask live, const Pick& pick, double* memory) const {
    // A CPU overlaps the long chains of look-ups and of exponentials only if those of a kind come back to back.
    constexpr int kStride = kShared ? kWarp : 1, kCalls = kInterleave > 1 ? 4 : 1;
    const Stream stream = launch.stream(replicate);
    Totals totals = Totals::none();
    draw_factors<kShared>(stream, pick, memory, totals);
    for (int first = 0; 4 * first < (int)parts; first += kCalls * kStride) {
      Real z[4 * kCalls];
      const auto each_part = [&](auto use) {
        ROLLED for (int k = 0; k < kCalls; ++k) {
          const int c = first + k * kStride;
          if (4 * c >= (int)parts) break;
          UNROLL for (int q = 0; q < 4; ++q) if (4 * c + q < (int)parts)
              use(z[4 * k + q], q * calls + c, 4 * index<kShared>(c) + q);
        }
      };
      ROLLED for (int k = 0; k < kCalls; ++k) {
        if (4 * (first + k * kStride) >= (int)parts) break;
        draw_normals<kShared>(stream, pick, memory, first + k * kStride, z + 4 * k, totals);
      }
      each_part([&](Real z, int64 slot, Int) {
        totals.at[kJumps] += exp(z * at<kShared>(jumps, slot) + pick.w * at<kShared>(common_shifts, slot) +
                                 at<kShared>(log_shares, slot));
      });
      if (mixing.kind != Mixing::kNormal) each_part([&](Real& z, int64, Int) { z = mixing.coordinate(z, pick.mixed); });
      each_part([&](Real coordinate, int64 slot, Int part) {
        Real x = quantiles.at(coordinate, at<kShared>(first_rows, slot));
        if (kShared) x = part < parts ? x : real(0.0);
        if (__builtin_expect(kShared ? warp_ballot(is_nan(x)) != 0 : any(is_nan(x)), 0))
          x = mended<kShared>(x, coordinate, slot);
        totals.at[kCapped] += smaller(x, real(cap)), totals.at[kExcess] += larger(x - cap, real(0.0));
        if (by_line) scatter(launch.values, (1 + part) * launch.count + replicate, x, part < parts && live);
      });
    }
    return totals;
  }

  DEVICE void replicates(const Output& output, double* memory) const {
    const Pair words = output.launch.stream(output.index).words(kCount);
    const int64 slots = 4 * calls;
    const Int component = choice.pick(words.first);
    const Mask is_jump = component < slots;
    const Real w = exact(normal).draw(words.second) + gather(common_shifts, component);
    const Pick pick = {is_jump ? integer(0) : component - (slots - 1), is_jump ? component : integer(0),
                       gather(jumps, component), w, mixing.of_common(w)};
    const Totals totals =
        !is_shared ? fold<false>(output.launch, output.index, output.live, pick, memory)
                   : Factors::in_turn<Totals>(output, [&](int owner) {
                       const Pick own = {integer(warp_value(pick.dense, owner)), integer(warp_value(pick.slot, owner)),
                                         real(warp_value(pick.jump, owner)), real(warp_value(w, owner)),
                                         real(warp_value(pick.mixed, owner))};
                       return warp_merge(fold<true>(output.launch, integer(warp_value(output.index, owner)),
                                                    every_lane(), own, memory));
                     });

    Real density = exp(totals.at[kFirstDense] + log(totals.at[kJumps])) + exp(real(log_shares[slots + kDense - 1]));
    UNROLL for (int m = 1; m < kDense; ++m) density +=
        exp(totals.at[kFirstDense + m] + w * common_shifts[slots + m - 1] + log_shares[slots + m - 1]);
    const Real weight = w >= slab_low && w < slab_high ? unit / larger(density, real(1e-300)) : real(0.0);
    const Real total = totals.at[kCapped] + totals.at[kExcess];
    outcomes.put(outcomes.is_stop_loss ? totals.at[kCapped] : total, totals.at[kExcess], weight, output);
    ROLLED for (int j = 1; j <= (int)(by_line * parts); ++j) {
      const Real x = output.get(j);
      output.put(j, weight * (total > outcomes.thresholds[0] ? smaller(x, real(cap)) : smaller(cap - x, real(0.0))));
    }
  }
};

using Kernel = Estimator<Sampler>;
}  // namespace copula
#endif
