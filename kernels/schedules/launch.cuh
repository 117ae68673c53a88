// What every kernel is told about its launch. Mirrors `Launch` in gpurare/backends/compiled.py.
struct Launch {
  uint64 first;  // the index of the first replicate
  int64 count;
  double* values;    // output j of replicate first + i goes to values[j * count + i]
  double* saved;     // unfinished replicates, between the rounds of one range
  uint64* tickets;   // how many replicates have been handed out
  int64 round;       // how many launches this range has had before
  int64 budget;      // steps in one round
  int64 warp_share;  // how many replicates a warp takes at a time
  Key key;

  DEVICE Stream stream(Int index, uint64 line = 0) const { return {key, first + (Word)index, line}; }
};

// Where a warp's replicates write their outputs.
struct Output {
  const Launch& launch;
  Int index;
  Mask live;

  DEVICE void put(int64 output, Real value) const {
    scatter(launch.values + output * launch.count, index, value, live);
  }
  DEVICE Real get(int64 output) const {
    return live ? gather(launch.values + output * launch.count, index) : real(0.0);
  }
};
