// Runs replicates of a portfolio. A warp takes its lanes through the lines together, so that all read one line's
// tables at a time. A kernel K gives:
//   replicates(Output)                     runs those of the output's lanes, with `fold` for each line
struct Lines {
  static constexpr int kTeamsPerProcessor = Sums::kTeamsPerProcessor;

  // Merges `increments` of a line, which gives `law`, `term` and `Totals` as for `Sums`.
  template <class L>
  DEVICE static typename L::Totals fold(const L& line, int64 number, const Output& output, Int increments) {
    return Sums::fold_warp(line, output, (Small)(output.live ? increments : integer(0)), number);
  }

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double*) {
    const int64 share = launch.warp_share < kWarp ? launch.warp_share : kWarp;
    const int64 stride = launch.teams() * team_warps() * share;
    for (int64 first = (launch.team() * team_warps() + team_warp()) * share; first < launch.count; first += stride) {
      const Mask live = lane() < share && first + lane() < launch.count;
      k.replicates(Output{launch, live ? first + lane() : integer(first), live});
    }
  }
};
