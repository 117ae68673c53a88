// Runs replicates that merge independent increments in any order. A kernel K gives:
//   count                                  a CountTable
//   Int increments(Int n)                  how many increments a count of n takes
//   law                                    turns words into its Draws, as Sampler does
//   Totals term(Draw)                      one increment; Totals has none() and merge()
//   finish(Totals, Count, Stream, Output)
//
// A short replicate has one lane. Replicates are sorted by length a tile at a time, so that the
// lanes of a warp finish together. A long one is shared by the warp and merged by shuffles.
struct Sums {
  static constexpr int kTile = 512, kBins = 128, kLong = 2 * kBins;
  static constexpr int kTeamsPerProcessor = 4;  // caps the registers, for half occupancy or more

  // Merges the increments below `increments` of the Philox calls index + i * stride, for i < N.
  template <int N, bool kAllWanted, class K>
  DEVICE static void add(const K& k, typename K::Totals& totals, const Stream& stream, Int index, int stride,
                         Int increments) {
    Word counters[N];
    Pair pairs[N];
    UNROLL for (int i = 0; i < N; ++i) counters[i] = (Word)(index + i * stride);
    philox(stream.key, stream.replicate, counters, pairs);
    Word words[2 * N];
    typename decltype(k.law)::Draw draws[2 * N];
    UNROLL for (int i = 0; i < N; ++i) words[2 * i] = pairs[i].first, words[2 * i + 1] = pairs[i].second;
    k.law.draw(words, draws);
    UNROLL for (int i = 0; i < 2 * N; ++i) {
      const typename K::Totals term = k.term(draws[i]);
      const Mask wanted = 2 * (Int)counters[i / 2] + i % 2 < increments;
      totals.merge(kAllWanted ? term : select(wanted, term, K::Totals::none()));
    }
  }

  // Merges a lane's increments: those of the calls index, index + stride, and so on.
  template <class K>
  DEVICE static typename K::Totals fold(const K& k, const Stream& stream, Int index, int stride, Int increments) {
    typename K::Totals totals = K::Totals::none();
    for (; all(2 * (index + (kInterleave - 1) * stride) + 1 < increments); index += kInterleave * stride)
      add<kInterleave, true>(k, totals, stream, index, stride, increments);
    for (; any(2 * index < increments); index += stride) add<1, false>(k, totals, stream, index, stride, increments);
    return totals;
  }

  template <class K> DEVICE static void run_warp(const K& k, const Launch& launch, Int index, Count count, Mask live) {
    const Int increments = live ? k.increments(count.n) : integer(0);
    const Mask is_long = increments >= kLong;
    const Stream stream = launch.stream(index);
    typename K::Totals totals = fold(k, stream, integer(0), 1, is_long ? integer(0) : increments);
    for (unsigned waiting = warp_ballot(is_long); waiting; waiting &= waiting - 1) {
      const int owner = first_lane(waiting);
      const Stream shared = launch.stream(integer(warp_value(index, owner)));
      const typename K::Totals part = fold(k, shared, lane(), kWarp, integer(warp_value(increments, owner)));
      totals = select(lane() == owner, warp_merge(part), totals);
    }
    k.finish(totals, count, stream, Output{launch, index, live});
  }

  struct Tile {
    uint64 bins[kBins];
    uint64 drawn[kTile];   // count << 32 | bin << 16 | place in the bin
    uint64 sorted[kTile];  // count << 32 | slot
    double log_weights[kTile];
  };

  // Draws the counts of replicates start to start + size, and sorts them by counting.
  template <class K> DEVICE static void sort(const K& k, const Launch& launch, int64 start, int size, Tile& tile) {
    const int own = team_warp() * kWarp, all_lanes = team_warps() * kWarp;
    team_sync();
    for (int i = own; i < kBins; i += all_lanes) store(tile.bins + i, word(0));
    team_sync();
    for (int i = own; i < size; i += all_lanes) {
      const Count count = k.count.draw(launch.stream(start + i + lane()));
      const Int calls = (Int)((Word)(k.increments(count.n) + 1) >> 1);
      const Int bin = calls < kBins ? calls : integer(kBins - 1);
      const Int place = take_ticket(tile.bins, bin, i + lane() < size);
      store(tile.drawn + i, (Word)(count.n << 32 | bin << 16 | place));
      store(tile.log_weights + i, count.log_weight);
    }
    team_sync();
    double before = 0.0;
    for (int i = 0; i < kBins && team_warp() == 0; i += kWarp) {
      const Real members = to_real((Int)load(tile.bins + i)), through = before + warp_scan(members);
      store(tile.bins + i, (Word)to_int(through - members));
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

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double* shared) {
    Tile& tile = *reinterpret_cast<Tile*>(shared);
    const int share = launch.warp_share < kWarp ? launch.warp_share : kWarp, most = kTile / kWarp * share;
    for (int64 start = team_index() * most; start < launch.count; start += team_count() * most) {
      const int size = launch.count - start < most ? launch.count - start : most;
      if (!k.count.is_fixed()) sort(k, launch, start, size, tile);
      for (int i = team_warp() * share; i < size; i += team_warps() * share) {
        const Mask live = lane() < share && i + lane() < size;
        Int slot = live ? i + lane() : integer(i);
        Count count = {integer(k.count.first), real(k.count.choice.log_weights[0])};
        if (!k.count.is_fixed()) {
          const Word entry = gather(tile.sorted, slot);
          slot = (Int)(entry & 0xffff);
          count = {(Int)(entry >> 32), gather(tile.log_weights, slot)};
        }
        run_warp(k, launch, start + slot, count, live);
      }
    }
  }
};

// The sum of some increments, and the largest of them.
struct SumAndLargest {
  Real sum, largest;

  DEVICE static SumAndLargest none() { return {real(0.0), minus_infinity()}; }
  DEVICE void merge(const SumAndLargest& other) { sum += other.sum, largest = larger(other.largest, largest); }
};
