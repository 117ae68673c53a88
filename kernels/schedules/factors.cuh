// Runs replicates whose parts hang on common factors. A warp takes as many replicates as it has lanes, and has its own
// stretch of shared memory for the factors. A kernel K gives:
//   warp_words                             the size of that stretch
//   replicates(Output, double* memory)     runs those of the output's lanes
struct Factors {
  static constexpr int kTeamsPerProcessor = 1;  // of up to 256 lanes. The host starts two of 128.

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double* shared) {
    for_each_output(launch, [&](const Output& output) { k.replicates(output, shared + team_warp() * k.warp_words); });
  }

  // Runs `of(owner)` with the whole warp for each live lane in turn, and gives each lane its own result.
  template <class T, class Of> DEVICE static T in_turn(const Output& output, Of of) {
    T result = T::none();
    for (unsigned waiting = warp_ballot(output.live); waiting; waiting &= waiting - 1) {
      result = select((Small)lane() == first_lane(waiting), of(first_lane(waiting)), result);
      warp_sync();
    }
    return result;
  }
};

// What a replicate is worth at each threshold, given its total and its weight.
struct Outcomes {
  int64 is_stop_loss, threshold_count;
  const double* thresholds;

  // `known` is the part of a stop-loss whose mean the host adds itself.
  DEVICE void put(Real total, Real known, Real weight, const Output& output) const {
    ROLLED for (int j = 0; j < (int)threshold_count; ++j) {
      const Real over = total - thresholds[j];
      output.put(j, weight * (is_stop_loss ? larger(over, -known) : indicator(over > 0.0)));
    }
  }
};
