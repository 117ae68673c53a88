// Sequential importance sampling with resampling: Chan, Deng and Lai, Section 5.2. A replicate is
// one subgroup, which lives in one team's shared memory. A kernel K gives:
//   size, steps, cv_threshold
//   Particle start()                           Particle is a struct of one or two Reals
//   Real move(Particle&, int64 step, Pair)     returns the log of the resampling weight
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

  // Puts the weights in `cumulative` as whole numbers up to 2^42, so that prefix sums are exact in
  // any order and a weight of zero is never picked. Returns their sum and their sum of squares.
  DEVICE Added<2> quantise(Real peak) const {
    Added<2> sums = {};
    for (int i = own(); i < size; i += stride()) {
      const Real weight = (exp(load(log_weights + i) - peak) * 0x1p42 + 0x1p52) - 0x1p52;
      store(cumulative + i, weight);
      sums.merge({{weight, weight * weight}});
    }
    return team_merge(sums, scratch);
  }

  DEVICE void accumulate() const {
    double before = 0.0;
    for (int start = 0; start < size; start += stride()) {
      const int i = start + own();
      Real through = warp_scan(i < size ? load(cumulative + i) : real(0.0));
      if (team_warps() == 1) {
        store(cumulative + i, through + before);
        before += warp_value(through, kWarp - 1);
        continue;
      }
      scatter(scratch, integer(team_warp()), through, lane() == kWarp - 1);
      team_sync();
      for (int warp = 0; warp < team_warps(); ++warp) {
        if (warp == team_warp()) through += before;
        before += scratch[warp];
      }
      if (i < size) store(cumulative + i, through);
      team_sync();
    }
    warp_sync();  // one warp has passed no barrier, and a shuffle does not order memory
  }

  // The random words of N of this thread's particles, from the i-th on.
  template <int N> DEVICE void words(const Stream& stream, Purpose purpose, int64 step, int i, Pair (&pairs)[N]) const {
    Word counters[N];
    UNROLL for (int j = 0; j < N; ++j) counters[j] = stream.counter(purpose, step * size + i + j * stride() + lane());
    philox(stream.key, stream.replicate, counters, pairs);
  }

  // Bisects `cumulative` for N particles at once, since each look-up waits for the one before.
  template <int N> DEVICE void search(const Stream& stream, int64 step, Real total, int i) const {
    Pair pairs[N];
    Real target[N];
    Int ancestor[N] = {};
    words(stream, kResampling, step, i, pairs);
    UNROLL for (int j = 0; j < N; ++j) target[j] = total * uniform(pairs[j].first);
    for (int span = size; span > 1; span -= span / 2) {
      const double* middle = cumulative + (span / 2 - 1);
      UNROLL for (int j = 0; j < N; ++j) {
        ancestor[j] += gather(middle, ancestor[j]) <= target[j] ? integer(span / 2) : integer(0);
      }
    }
    UNROLL for (int j = 0; j < N; ++j) store(log_weights + i + j * stride(), from_bits((Word)ancestor[j]));
  }

  // Draws each particle's ancestor from the multinomial law, and leaves it in `log_weights`.
  DEVICE void draw_ancestors(const Stream& stream, int64 step, Real total) const {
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

  // Moves every particle, and resamples if the weights call for it. Returns the log of the factor
  // that this took out of the weights: minus infinity if the subgroup died out.
  template <class K> DEVICE static Real advance(const K& k, const Subgroup& group, const Stream& stream, int64 step) {
    using Particle = typename K::Particle;
    Largest peak = {real(-kHuge)};
    for (int i = group.own(); i < group.size;) {
      Pair pairs[kInterleave];
      group.words(stream, kIncrements, step, i, pairs);
      ROLLED for (int j = 0; j < kInterleave; ++j, i += group.stride()) {
        if (i >= group.size) break;
        Particle particle = load_fields<Particle>(group.fields + i, group.padded);
        const Real change = k.move(particle, step, pairs[j]);
        const Real log_weight = i + lane() < group.size ? load(group.log_weights + i) + change : minus_infinity();
        store_fields(group.fields + i, group.padded, particle);
        store(group.log_weights + i, log_weight);
        peak.merge({log_weight});
      }
    }
    if (step == k.steps - 1) return real(0.0);  // resampling now would only add noise
    peak = team_merge(peak, group.scratch);
    const Added<2> sums = group.quantise(peak.value);
    const Real total = sums.at[0], allowed = (1.0 + k.cv_threshold * k.cv_threshold) * total * total;
    if (all(total == 0.0)) return minus_infinity();
    if (k.cv_threshold > 0.0 && all(static_cast<double>(group.size) * sums.at[1] <= allowed)) return real(0.0);
    group.draw_ancestors(stream, step, total);
    group.copy_ancestors(Fields<Particle>::kCount);
    return peak.value + log(total * (0x1p-42 / group.size));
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
      for (int64 step = begin; step < end && all(log_scale > -kHuge); ++step)
        log_scale += advance(k, group, launch.stream(integer(index)), step);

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
