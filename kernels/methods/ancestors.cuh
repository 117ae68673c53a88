// Not an estimator: one resampling step on given weights, to check the resampler.
// Mirrors gpurare/methods/shared/probes.py.
namespace ancestors {
struct Kernel {
  using Schedule = Kernel;
  static constexpr int kTeamsPerProcessor = 4;
  int64 size;
  const double* log_weights;  // the largest is 0

  DEVICE static void run(const Kernel& k, const Launch& launch, double* shared) {
    const Subgroup group(k.size, shared);
    for (int64 index = launch.team(); index < launch.count; index += launch.teams()) {
      for (int i = group.own(); i < group.size; i += group.stride()) {
        const Mask live = i + lane() < k.size;
        store(group.log_weights + i, live ? gather(k.log_weights, live ? i + lane() : integer(0)) : minus_infinity());
        store(group.fields + i, to_real(i + lane()));
      }
      group.draw_ancestors(launch.stream(integer(index)), 0, group.quantise(real(0.0)).total);
      group.copy_ancestors(1);
      for (int i = group.own(); i < group.size; i += group.stride())
        scatter(launch.values, (i + lane()) * launch.count + index, load(group.fields + i), i + lane() < k.size);
    }
  }
};
}  // namespace ancestors
