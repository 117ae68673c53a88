// What a kernel is told about one range of replicates. Mirrors `Launch` in gpurare/backends/compiled.py.
// A grid may run many ranges, each on its own teams.
struct Launch {
  uint64 first;  // the index of the first replicate
  int64 count;
  double* values;    // output j of replicate first + i goes to values[j * count + i]
  double* saved;     // unfinished replicates, between the rounds of one range
  uint64* tickets;   // how many replicates have been handed out
  int64 round;       // how many launches this range has had before
  int64 budget;      // steps in one round
  int64 warp_share;  // how many replicates a warp takes at a time
  int64 first_team, team_count;
  int64 slice_count;  // how many teams share the terms of each sum
  Key key;

  DEVICE Stream stream(Int index, unsigned line = 0) const { return {key, first + (Word)index, line}; }

  DEVICE int share() const { return least((int)warp_share, kWarp); }

  // A sliced range has two rounds: one saves each slice's totals, and the other merges them.
  DEVICE bool saves_slices() const { return kManyTeams && slice_count > 1 && round == 0; }
  DEVICE bool merges_slices() const { return kManyTeams && slice_count > 1 && round > 0; }
  DEVICE int slices() const { return saves_slices() ? (int)slice_count : 1; }
  DEVICE int slice() const { return (team_index() - (int)first_team) % slices(); }

  // Teams that share replicates count as one here.
  DEVICE int team() const { return kManyTeams ? (team_index() - (int)first_team) / slices() : 0; }
  DEVICE int teams() const { return kManyTeams ? (int)team_count / slices() : 1; }
};

template <class K> struct Job {
  Launch launch;
  K kernel;
};

// Where a warp's replicates write their outputs.
struct Output {
  const Launch& launch;
  Small index;
  Mask live;

  DEVICE Stream stream(unsigned line = 0) const { return launch.stream(afresh(index), line); }

  DEVICE void put(int64 output, Real value) const {
    if (!launch.saves_slices()) scatter(launch.values + output * launch.count, index, value, live);
  }
  DEVICE Real get(int64 output) const {
    return live ? gather(launch.values + output * launch.count, index) : real(0.0);
  }
};

// Gives this warp its share of the replicates, in their order.
template <class Run> DEVICE void for_each_output(const Launch& launch, Run run) {
  for (int first = (launch.team() * team_warps() + team_warp()) * launch.share(); first < (int)launch.count;) {
    const Mask live = (Small)lane() < launch.share() && first + (Small)lane() < (int)launch.count;
    const Output output = {launch, live ? first + (Small)lane() : (Small)integer(first), live};
    run(output);
    forget_memory();
    first = warp_value(output.index, 0) + launch.teams() * team_warps() * launch.share();
  }
}
