// Runs replicates of a sum. A kernel K is a source of increments for `Folds`, and gives:
//   count                                  a CountTable
//   Int increments(Int n)                  how many increments a count of n takes
//   finish(Totals, Count, Output)
//
// Replicates are sorted by length a tile at a time, so that the lanes of a warp finish together.
struct Sums {
  static constexpr int kTile = 512, kBins = Folds::kLong / 2, kTeamsPerProcessor = kSumTeams;
  // `finish` is one long chain of dependent steps. A CPU overlaps such chains only if they come back to back.
  static constexpr int kFinishedTogether = kInterleave > 1 ? 16 : 1;

  struct Tile {
    uint64 sorted[kTile];  // count << 32 | slot
    double log_weights[kTile];
    union {
      struct {
        uint64 bins[kBins];   // below 2^32
        uint64 drawn[kTile];  // count << 32 | bin << 16 | place in the bin
      };
      double
          totals[2 * Folds::kTotalWords * kShelfLanes];  // once it is sorted. The second half is for single precision.
    };
  };

  // Draws the counts of replicates start to start + size, and sorts them by counting.
  template <class K> DEVICE static void sort(const K& k, const Launch& launch, int start, int size, Tile& tile) {
    const int own = team_warp() * kWarp, all_lanes = team_warps() * kWarp;
    team_sync();
    for (int i = own; i < kBins; i += all_lanes) store(tile.bins + i, word(0));
    team_sync();
    for (int i = own; i < size; i += all_lanes) {
      const Count count = k.count.draw(launch.stream(start + i + lane()));
      const Int calls = (Int)((Word)(k.increments(count.n) + 1) >> 1);
      const Int bin = calls < kBins ? calls : integer(kBins - 1);
      const Int place = take_small_ticket(tile.bins, bin, i + lane() < size);
      store(tile.drawn + i, (Word)(count.n << 32 | bin << 16 | place));
      store(tile.log_weights + i, count.log_weight);
    }
    team_sync();
    uint64 before = 0;
    for (int i = 0; i < kBins && team_warp() == 0; i += kWarp) {
      const Word members = load(tile.bins + i), through = before + warp_scan(members);
      store(tile.bins + i, through - members);
      before = warp_value(through, kWarp - 1);
    }
    team_sync();
    for (int i = own; i < size; i += all_lanes) {
      const Word drawn = load(tile.drawn + i);
      const Int place = (Int)(gather(tile.bins, (Int)(drawn >> 16 & 0xffff)) + (drawn & 0xffff));
      scatter(tile.sorted, place, drawn >> 32 << 32 | (Word)(i + lane()), i + lane() < size);
    }
    team_sync();
  }

  // Where a team is: in which tile, and how far into it. It is one number, so that it takes one register.
  struct Cursor {
    const Launch& launch;
    int position;

    DEVICE int most() const { return kTile / kWarp * launch.share(); }
    DEVICE int start() const { return (unsigned)position / kTile * most(); }
    DEVICE int size() const { return least((int)launch.count - start(), most()); }
    DEVICE int done() const { return (unsigned)position % kTile; }
    // The place in the tile of this warp's j-th share of replicates from here.
    DEVICE int place(int j) const { return done() + (j * team_warps() + team_warp()) * launch.share(); }
    DEVICE void advance() {
      const int step = kFinishedTogether * team_warps() * launch.share();
      position += done() + step < size() ? step : launch.teams() * kTile - done();
    }
  };

  struct Replicate {
    Output output;
    Count count;
  };

  // This warp's j-th share of replicates, one to a lane.
  template <class K> DEVICE static Replicate at(const K& k, const Tile& tile, const Cursor& cursor, int j) {
    const Launch& launch = cursor.launch;
    const int first = cursor.place(j);
    const Mask live = first + (Small)lane() < least(first + launch.share(), cursor.size());
    Small place = live ? first + (Small)lane() : (Small)integer(first);
    Count count = {integer(k.count.first), real(k.count.choice.log_weights[0])};
    if (!k.count.is_fixed()) {
      const Word entry = gather(tile.sorted, place);
      place = (Small)(entry & 0xffff), count = {(Int)(entry >> 32), gather(tile.log_weights, place)};
    }
    return {{launch, cursor.start() + place, live}, count};
  }

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double* shared) {
    Tile& tile = *reinterpret_cast<Tile*>(shared);
    const auto shelf = [&](int j) { return Shelf<typename K::Totals>{tile.totals + j * kWarp}; };
    for (Cursor cursor = {launch, launch.team() * kTile}; cursor.size() > 0; cursor.advance()) {
      if (cursor.done() == 0 && !k.count.is_fixed()) sort(k, launch, cursor.start(), cursor.size(), tile);
      ROLLED for (int j = 0; j < kFinishedTogether; ++j) {
        if (cursor.place(j) >= cursor.size()) break;
        const Replicate own = at(k, tile, cursor, j);
        Folds::of_warp(k, own.output, own.output.live ? k.increments(own.count.n) : integer(0), shelf(j));
      }
      cursor.position = afresh(cursor.position);
      ROLLED for (int j = 0; j < kFinishedTogether; ++j) {
        if (cursor.place(j) >= cursor.size()) break;
        const Replicate own = at(k, tile, cursor, j);
        if (launch.saves_slices())
          Folds::save_slice(own.output, 0, shelf(j).get());
        else
          k.finish(shelf(j).get(), own.count, own.output);
      }
      cursor.position = afresh(cursor.position), forget_memory();
    }
  }
};

// The sum of some increments, and the `Sampler::order` of the largest of them.
struct SumAndLargest {
  Real sum, order;

  DEVICE static SumAndLargest none() { return {real(0.0), real(1e300)}; }
  DEVICE void merge(const SumAndLargest& other) { sum += other.sum, order = smaller(other.order, order); }
  DEVICE Real log_least_tail() const { return log(Sampler::tail_at(order)); }
};
