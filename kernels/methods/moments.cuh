// Not an estimator: reduces blocks of replicates to their moments, so that only those leave the
// device. Two passes on values scaled by the largest, so nothing underflows or cancels.
// Mirrors `Moments.of` in gpurare/core/moments.py.
namespace moments {
struct Kernel {
  using Schedule = Kernel;
  static constexpr int kTeamsPerProcessor = 4;
  const double* source;  // rows of `length` values
  int64 length, block;

  template <class Visit> DEVICE static void each(const double* values, int64 size, Visit visit) {
    int64 i = team_warp() * kWarp;
    for (; i + kWarp <= size; i += team_warps() * kWarp) visit(load(values + i), every_lane());
    const Mask live = i + lane() < size;
    if (i < size) visit(live ? gather(values, live ? i + lane() : integer(0)) : real(0.0), live);
  }

  DEVICE static void run(const Kernel& k, const Launch& launch, double* scratch) {
    const int64 blocks = (k.length + k.block - 1) / k.block;
    for (int64 index = launch.team(); index < launch.count; index += launch.teams()) {
      const int64 start = index % blocks * k.block, size = k.length - start < k.block ? k.length - start : k.block;
      const double* values = k.source + index / blocks * k.length + start;
      Largest largest = {real(0.0)};
      Added<1> sum = {};
      each(values, size, [&](Real x, Mask) { largest.merge({larger(x, -x)}), sum.at[0] += x; });
      largest = team_merge(largest, scratch);
      const Real per_unit = 1.0 / larger(largest.value, real(1e-305));
      const Real mean = team_merge(sum, scratch).at[0] * per_unit / static_cast<double>(size);
      Added<3> central = {};
      each(values, size, [&](Real x, Mask live) {
        const Real d = live ? x * per_unit - mean : real(0.0), d2 = d * d;
        central.merge({{d2, d2 * d, d2 * d2}});
      });
      central = team_merge(central, scratch);
      const Output output = {launch, (Small)integer(index), lane() == 0 && integer(team_warp()) == 0};
      output.put(0, to_real(integer(size)));
      output.put(1, largest.value);
      output.put(2, mean);
      for (int i = 0; i < 3; ++i) output.put(3 + i, central.at[i]);
    }
  }
};
}  // namespace moments
