// Sequential importance sampling with resampling: Chan, Deng and Lai, Section 5.2. A replicate is
// one subgroup, which lives in one team's shared memory. A kernel K gives:
//   size, steps, evenness
//   Particle start()                           Particle is a struct of one or two Reals
//   Word choose(Particle, int64 step, Pair)    the random part of a step, in one word
//   Real move(Particle&, int64 step, Word)     takes that step, and returns the log of the resampling weight
//   Real log_payoff(Particle)
// Mirrors gpurare/methods/sisr/particles.py.
struct Subgroup {
  static constexpr int kAtOnce = kInterleave > 1 ? 4 : 1;

  int size, padded;
  double* scratch;
  double* log_weights;
  double* cumulative;
  double* fields;

  DEVICE Subgroup(int64 particles, double* shared)
      : size(particles),
        padded((size + 31) / 32 * 32),
        scratch(shared),
        log_weights(scratch + kScratchWords),
        cumulative(log_weights + padded),
        fields(cumulative + padded) {}

  DEVICE static int own() { return team_warp() * kWarp; }
  DEVICE static int stride() { return team_warps() * kWarp; }

  // exp(-depth) as a whole number up to 2^42, within a relative 4e-9 and 1e-10 in the mean.
  DEVICE static Word quanta(Real depth) {
    constexpr unsigned kSeries[] = {2147483647u, 1488522225u, 515882289u, 119192577u,
                                    20648706u,   2850603u,    315661u,    23074u};
    const Word octaves = bits_of(depth * (1.4426950408889634 * 0x1p32) + 0x1p52) - (1075ull << 52);
    Half power = half_of(kSeries[7]);  // 2^31 over 2 to the fraction of `octaves`
    UNROLL for (int k = 6; k >= 0; --k) power = half_of(kSeries[k]) - high(multiply(power, low(octaves)));
    const Word halves = ((Word)power & 0xffffffffull) << 12 >> (octaves >> 32 & 63);
    return octaves >> 38 == 0 ? (halves + 1) >> 1 : word(0);
  }

  // The sum of the weights, and that of the squares of their top 21 bits.
  struct Weights {
    Word total, squares;
    DEVICE void merge(const Weights& other) { total += other.total, squares += other.squares; }
  };

  // Puts the weights in `cumulative` as whole numbers, so that prefix sums are exact in any order, a
  // weight of zero is never picked, and resampling needs no FP64.
  DEVICE Weights quantise(Real peak) const {
    Weights sums = {};
    for (int i = own(); i < size; i += stride()) {
      const Word weight = quanta(peak - load(log_weights + i));
      store(words_of(cumulative) + i, weight);
      sums.merge({weight, multiply(low(weight >> 21), low(weight >> 21))});
    }
    return team_merge(sums, scratch);
  }

  DEVICE void accumulate() const {
    uint64 *const weights = words_of(cumulative), before = 0;
    for (int start = 0; start < size; start += stride()) {
      const int i = start + own();
      Word through = warp_scan(i < size ? load(weights + i) : word(0));
      if (team_warps() == 1) {
        store(weights + i, through + before);
        before += warp_value(through, kWarp - 1);
        continue;
      }
      scatter(words_of(scratch), integer(team_warp()), through, lane() == kWarp - 1);
      team_sync();
      for (int warp = 0; warp < team_warps(); ++warp) {
        if (warp == team_warp()) through += before;
        before += words_of(scratch)[warp];
      }
      if (i < size) store(weights + i, through);
      team_sync();
    }
    warp_sync();  // one warp has passed no barrier, and a shuffle does not order memory
  }

  // About total * w / 2^64, and below `total`.
  DEVICE static Word share_of(Word total, Word w) {
    return multiply(high(total), high(w)) + (multiply(high(total), low(w)) >> 32) +
           (multiply(low(total), high(w)) >> 32);
  }

  // The random words of N of this thread's particles, from the i-th on.
  template <int N> DEVICE void words(const Stream& stream, Purpose purpose, int64 step, int i, Pair (&pairs)[N]) const {
    Word counters[N];
    UNROLL for (int j = 0; j < N; ++j) counters[j] = stream.counter(purpose, step * size + i + j * stride() + lane());
    philox(stream.key, stream.replicate, counters, pairs);
  }

  // Bisects `cumulative` for N particles at once, since each look-up waits for the one before.
  template <int N> DEVICE void search(const Stream& stream, int64 step, Word total, int i) const {
    Pair pairs[N];
    Word target[N];
    Small ancestor[N] = {};
    words(stream, kResampling, step, i, pairs);
    UNROLL for (int j = 0; j < N; ++j) target[j] = share_of(total, pairs[j].first);
    for (int span = size; span > 1; span -= span / 2) {
      const uint64* middle = words_of(cumulative) + (span / 2 - 1);
      UNROLL for (int j = 0; j < N; ++j) {
        ancestor[j] += (Int)gather(middle, ancestor[j]) > (Int)target[j] ? Small{} : (Small)integer(span / 2);
      }
    }
    UNROLL for (int j = 0; j < N; ++j) store(log_weights + i + j * stride(), from_bits((Word)ancestor[j]));
  }

  // Draws each particle's ancestor from the multinomial law, and leaves it in `log_weights`.
  DEVICE void draw_ancestors(const Stream& stream, int64 step, Word total) const {
    accumulate();
    int i = own();
    for (; kAtOnce > 1 && i + (kAtOnce - 1) * stride() < size; i += kAtOnce * stride())
      search<kAtOnce>(stream, step, total, i);
    for (; i < size; i += stride()) search<1>(stream, step, total, i);
    team_sync();
  }

  DEVICE void copy_ancestors(int field_count) const {
    for (double* field = fields; field < fields + field_count * padded; field += padded) {
      for (int i = own(); i < size; i += stride())
        store(cumulative + i, gather(field, (Int)bits_of(load(log_weights + i))));
      team_sync();
      for (int i = own(); i < size; i += stride()) store(field + i, load(cumulative + i));
    }
    for (int i = own(); i < size; i += stride()) store(log_weights + i, real(0.0));
  }

  // Copies the log weights and the fields of this thread's particles between two such layouts.
  DEVICE void copy(const double* from, double* to, int field_count) const {
    for (int array = 0; array < 2 + field_count; array += array ? 1 : 2)
      for (int i = own(); i < size; i += stride()) store(to + array * padded + i, load(from + array * padded + i));
  }
};

struct Particles {
  static constexpr int kTeamsPerProcessor = 2;

  // What resampling has taken out of a subgroup's weights. Its product is split, since a logarithm is dear.
  struct Scale {
    Real log_part, mantissa = real(1.0);
    Int octaves = {}, means = {};

    // Takes in the mean of the weights, from their `total` in quanta of their `peak`.
    DEVICE void take(Real peak, Word total) {
      const Word product = bits_of(mantissa * (from_bits(total | 1075ull << 52) - 0x1p52));
      mantissa = from_bits((product & kMantissa) | kOneBits), octaves += (Int)(product >> 52) - (1023 + 42);
      log_part += peak, means += 1;
    }
    DEVICE Real logarithm(int size) const {
      return log_part + log(mantissa) + (0.6931471805599453 * to_real(octaves) - log(real(size)) * to_real(means));
    }
  };

  // Moves every particle, and resamples if the weights call for it. Returns whether the subgroup lives.
  template <class K>
  DEVICE static bool advance(const K& k, const Subgroup& group, const Stream& stream, int64 step, Scale& scale) {
    using Particle = typename K::Particle;
    // Two short loops, since a CPU cannot overlap the particles of one long one.
    for (int i = group.own(); i < group.size;) {
      Pair pairs[kInterleave];
      group.words(stream, kIncrements, step, i, pairs);
      ROLLED for (int j = 0; j < kInterleave; ++j, i += group.stride()) {
        if (i >= group.size) break;
        store(words_of(group.cumulative) + i,
              k.choose(load_fields<Particle>(group.fields + i, group.padded), step, pairs[j]));
      }
    }
    Largest peak = {real(-kHuge)};
    for (int i = group.own(); i < group.size; i += group.stride()) {
      Particle particle = load_fields<Particle>(group.fields + i, group.padded);
      const Real change = k.move(particle, step, load(words_of(group.cumulative) + i));
      const Real log_weight = i + lane() < group.size ? load(group.log_weights + i) + change : minus_infinity();
      store_fields(group.fields + i, group.padded, particle);
      store(group.log_weights + i, log_weight);
      peak.merge({log_weight});
    }
    if (step == k.steps - 1) return true;  // resampling now would only add noise
    peak = team_merge(peak, group.scratch);
    const Subgroup::Weights sums = group.quantise(peak.value);
    if (all(sums.total == 0)) return scale.log_part += peak.value + minus_infinity(), false;  // a NaN stays one
    const Half allowed = high(multiply(low(sums.total >> 21), half_of((unsigned)k.evenness)));
    if (k.evenness >> 32 || all(sums.squares <= multiply(allowed, allowed))) return true;
    group.draw_ancestors(stream, step, sums.total);
    group.copy_ancestors(Fields<Particle>::kCount);
    return scale.take(peak.value, sums.total), true;
  }

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double* shared) {
    using Particle = typename K::Particle;
    constexpr int kFields = Fields<Particle>::kCount;
    static_assert(kFields <= 2, "the particle is too large for the shared memory that the host asks for");
    const Subgroup group(k.size, shared);
    const int64 begin = launch.round * launch.budget;
    const int64 end = k.steps - begin < launch.budget ? k.steps : begin + launch.budget;
    for (int64 index = launch.team(); index < launch.count; index += launch.teams()) {
      const int64 saved_at = index * 4 * group.padded;
      Real log_scale = real(0.0);
      if (launch.round == 0) {
        for (int i = group.own(); i < group.size; i += group.stride()) {
          store_fields(group.fields + i, group.padded, k.start());
          store(group.log_weights + i, real(0.0));
        }
      } else {
        group.copy(launch.saved + saved_at, group.log_weights, kFields);
        log_scale = real(launch.values[index]);
        team_sync();
      }
      Scale scale = {log_scale};
      bool lives = all(log_scale > -kHuge);
      for (int64 step = begin; step < end && lives; ++step)
        lives = advance(k, group, launch.stream(integer(index)), step, scale);
      log_scale = scale.logarithm(group.size);

      const Output output = {launch, (Small)integer(index), lane() == 0 && integer(team_warp()) == 0};
      if (end < k.steps) {
        group.copy(group.log_weights, launch.saved + saved_at, kFields);
        output.put(0, log_scale);
        continue;
      }
      Added<1> sum = {};
      for (int i = group.own(); i < group.size; i += group.stride()) {
        const Real log_payoff = k.log_payoff(load_fields<Particle>(group.fields + i, group.padded));
        const Real value = exp(log_scale + load(group.log_weights + i) + log_payoff);
        sum.at[0] += i + lane() < group.size ? value : real(0.0);
      }
      output.put(0, team_merge(sum, group.scratch).at[0] / static_cast<double>(group.size));
    }
  }
};
