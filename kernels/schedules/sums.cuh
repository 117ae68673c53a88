// Runs replicates that merge independent increments in any order. A kernel K gives:
//   count                                  a CountTable
//   Int increments(Int n)                  how many increments a count of n takes
//   law                                    turns words into its Draws, as Sampler does
//   Totals term(Draw, Word)                one increment; Totals has none() and merge()
//   finish(Totals, Count, Stream, Output)
// and, for a law in single precision (singles.cuh):
//   add(Totals&, Marks&, Group, Real sum)  a group of eight draws
//   Totals rest(Marks, Real centres)       what the groups have left out of the totals
//
// A short replicate has one lane. Replicates are sorted by length a tile at a time, so that the
// lanes of a warp finish together. A long one is shared by the warp and merged by shuffles. Where
// that leaves too few warps to fill a GPU, several teams each take a slice of its terms.
struct Sums {
  static constexpr int kTile = 512, kBins = 128, kLong = 2 * kBins, kSliceWords = 4;
  static constexpr int kTeamsPerProcessor = 2;  // with more, `finish` spills its registers
  // `finish` is one long chain of dependent steps. A CPU overlaps such chains only if they come back to back.
  static constexpr int kFinishedTogether = kInterleave > 1 ? 16 : 1;

  // Merges the increments below `increments` of the Philox calls index + i * stride, for i < N.
  template <int N, bool kAllWanted, class K>
  DEVICE static void add(const K& k, typename K::Totals& totals, const Stream& stream, Small index, int stride,
                         Small increments) {
    Word counters[N];
    Pair pairs[N];
    UNROLL for (int i = 0; i < N; ++i) counters[i] = (Word)(Half)(index + i * stride) | stream.line << 32;
    philox(stream.key, stream.replicate, counters, pairs);
    Word words[2 * N];
    typename decltype(k.law)::Draw draws[2 * N];
    UNROLL for (int i = 0; i < N; ++i) words[2 * i] = pairs[i].first, words[2 * i + 1] = pairs[i].second;
    k.law.draw(words, draws);
    UNROLL for (int i = 0; i < 2 * N; ++i) {
      const typename K::Totals term = k.term(draws[i], words[i]);
      const Mask wanted = 2 * (index + i / 2 * stride) + i % 2 < increments;
      totals.merge(kAllWanted ? term : select(wanted, term, K::Totals::none()));
    }
  }

  // Takes a group's cold draws out of it, and returns a bit for each: for the low halves, and 32 higher for the others.
  template <class G> DEVICE static Word drop_cold(G& group) {
    Twin cold = both(0);
    UNROLL for (int i = 0; i < 4; ++i) {
      const Twin where = if_less(both(0x7f800000), bits_of(group.x[i]) & both(0x7fffffff), both(~0u), both(0));
      group.drop(i, where), cold = cold | (where & both(1u << i));
    }
    return word_of(cold);
  }

  // Merges the cold draws of a group, and returns how many it had.
  template <class K>
  COLD static Small add_cold(const K& k, typename K::Totals& totals, const Stream& stream, Small group, Word cold) {
    Small count = (Small)integer(0);
    ROLLED for (int j = 0; j < 8; ++j) {
      const Mask is_cold = (cold >> (j / 2 + j % 2 * 32) & 1) == 1;
      if (!any(is_cold)) continue;
      const Pair again = stream.words(kIncrements, 2 * group + j / 4);
      const Word half = (j & 2 ? again.second : again.first) >> j % 2 * 32 & 0xffffffffull;
      const Word more = stream.words(kRefining, 8 * group + j).first;
      totals.merge(select(is_cold, k.law.cold_term(k, half, more), K::Totals::none()));
      count += (Small)(is_cold ? integer(1) : integer(0));
    }
    return count;
  }

  template <int N> DEVICE static void halves_of(const Stream& stream, Small group, int stride, Twin (&halves)[N][4]) {
    Word counters[2 * N];
    Pair pairs[2 * N];
    UNROLL for (int i = 0; i < 2 * N; ++i) counters[i] =
        (Word)(Half)(2 * (group + i / 2 * stride) + i % 2) | stream.line << 32;
    philox(stream.key, stream.replicate, counters, pairs);
    UNROLL for (int i = 0; i < 2 * N; ++i) halves[i / 2][i % 2 * 2] = twin(pairs[i].first),
                                                                 halves[i / 2][i % 2 * 2 + 1] = twin(pairs[i].second);
  }

  // Merges a lane's increments in single precision: those of the groups index, index + stride, and so on.
  template <class K>
  DEVICE static typename K::Totals fold_single(const K& k, const Stream& stream, Small index, int stride,
                                               Small increments) {
    using Law = decltype(k.law);
    typename K::Totals totals = K::Totals::none();
    typename Law::Marks marks;
    Small hot = (Small)integer(0);
    for (; any(8 * index < increments); index += stride) {
      Twin halves[1][4];
      typename Law::Group group;
      halves_of(stream, index, stride, halves);
      k.law.draw(halves[0], group);
      const Small left = increments - 8 * index;
      hot += 8;
      if (any(left < 8)) {
        const Word wanted = (Word)(left < 0 ? (Small)integer(0) : left < 8 ? left : (Small)integer(8));
        UNROLL for (int i = 0; i < 4; ++i) group.drop(
            i, if_less(twin(word((2ull * i + 1) << 32 | 2 * i)), twin(wanted << 32 | wanted), both(0), both(~0u)));
        hot += (Small)wanted - 8;
      }
      const auto draw = [&](int i) { return group.x[i]; };
      const Real sum = group_sum(draw);
      if (__builtin_expect(any(is_nan(sum)), 0)) {
        const Word cold = drop_cold(group);
        k.add(totals, marks, group, group_sum(draw));
        typename K::Totals more = K::Totals::none();
        hot -= add_cold(k, more, stream, index, cold);
        totals.merge(more);
      } else {
        k.add(totals, marks, group, sum);
      }
    }
    totals.merge(k.rest(marks, k.law.centre * to_real(hot)));
    return totals;
  }

  template <class K>
  DEVICE static typename K::Totals fold(const K& k, const Stream& stream, Small index, int stride, Small increments) {
    if constexpr (decltype(k.law)::kIsSingle)
      return fold_single(k, stream, index, stride, increments);
    else
      return fold_double(k, stream, index, stride, increments);
  }

  // Merges a lane's increments: those of the calls index, index + stride, and so on.
  template <class K>
  DEVICE static typename K::Totals fold_double(const K& k, const Stream& stream, Small index, int stride,
                                               Small increments) {
    typename K::Totals totals = K::Totals::none();
    for (; all(2 * (index + (kInterleave - 1) * stride) + 1 < increments); index += kInterleave * stride)
      add<kInterleave, true>(k, totals, stream, index, stride, increments);
    if constexpr (kInterleave > 1)
      for (; any(2 * (index + stride) < increments); index += 2 * stride)
        add<2, false>(k, totals, stream, index, stride, increments);
    for (; any(2 * index < increments); index += stride) add<1, false>(k, totals, stream, index, stride, increments);
    return totals;
  }

  // Merges the increments of a warp's replicates.
  template <class K>
  DEVICE static typename K::Totals fold_warp(const K& k, const Output& output, Small increments, uint64 line = 0) {
    using Totals = typename K::Totals;
    const Launch& launch = output.launch;
    if (launch.merges_slices()) return merged_slices<Totals>(output, line);
    const Mask is_long = increments >= kLong;
    Totals totals = fold(k, launch.stream(output.index, line), integer(launch.slice()), launch.slices(),
                         is_long ? integer(0) : increments);
    for (unsigned waiting = warp_ballot(is_long); waiting; waiting &= waiting - 1) {
      const int owner = first_lane(waiting);
      const Stream shared = launch.stream(integer(warp_value((Small)output.index, owner)), line);
      const Totals part = fold(k, shared, launch.slice() * kWarp + lane(), launch.slices() * kWarp,
                               integer(warp_value(increments, owner)));
      totals = select((Small)lane() == first_lane(waiting), warp_merge(part), totals);
    }
    if (launch.saves_slices()) save_slice(output, line, totals);
    return totals;
  }

  DEVICE static double* slice_field(const Launch& launch, uint64 line, int slice, int field) {
    return launch.saved + ((line * launch.slice_count + slice) * kSliceWords + field) * launch.count;
  }

  template <class T> DEVICE static void save_slice(const Output& output, uint64 line, const T& totals) {
    static_assert(Fields<T>::kCount <= kSliceWords, "the totals are too large to save");
    const Fields<T> fields = Fields<T>::of(totals);
    for (int i = 0; i < Fields<T>::kCount; ++i)
      scatter(slice_field(output.launch, line, output.launch.slice(), i), output.index, fields.at[i], output.live);
  }

  template <class T> DEVICE static T merged_slices(const Output& output, uint64 line) {
    T totals = T::none();
    ROLLED for (int slice = 0; slice < (int)output.launch.slice_count; ++slice) {
      Fields<T> fields;
      for (int i = 0; i < Fields<T>::kCount; ++i)
        fields.at[i] = gather(slice_field(output.launch, line, slice, i), output.index);
      totals.merge(fields.whole());
    }
    return totals;
  }

  struct Tile {
    uint64 bins[kBins];    // below 2^32
    uint64 drawn[kTile];   // count << 32 | bin << 16 | place in the bin
    uint64 sorted[kTile];  // count << 32 | slot
    double log_weights[kTile];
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

  struct Replicate {
    Small index;
    Count count;
    Mask live;
  };

  // The replicates from place i of a tile, one to a lane.
  template <class K> DEVICE static Replicate at(const K& k, const Tile& tile, int start, int i, int end) {
    const Mask live = i + (Small)lane() < end;
    const Small place = live ? i + (Small)lane() : (Small)integer(i);
    if (k.count.is_fixed()) return {start + place, {integer(k.count.first), real(k.count.choice.log_weights[0])}, live};
    const Word entry = gather(tile.sorted, place);
    const Small slot = (Small)(entry & 0xffff);
    return {start + slot, {(Int)(entry >> 32), gather(tile.log_weights, slot)}, live};
  }

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double* shared) {
    Tile& tile = *reinterpret_cast<Tile*>(shared);
    const int share = (int)launch.warp_share < kWarp ? (int)launch.warp_share : kWarp, most = kTile / kWarp * share;
    for (int start = launch.team() * most; start < (int)launch.count; start += launch.teams() * most) {
      const int size = (int)launch.count - start < most ? (int)launch.count - start : most;
      if (!k.count.is_fixed()) sort(k, launch, start, size, tile);
      const int stride = team_warps() * share;
      for (int first = team_warp() * share; first < size; first += kFinishedTogether * stride) {
        typename K::Totals totals[kFinishedTogether];
        ROLLED for (int j = 0, i = first; j < kFinishedTogether; ++j, i += stride) {
          if (j && i >= size) break;
          const Replicate own = at(k, tile, start, i, i + share < size ? i + share : size);
          totals[j] =
              fold_warp(k, Output{launch, own.index, own.live}, own.live ? k.increments(own.count.n) : integer(0));
        }
        if (launch.saves_slices()) continue;
        forget(first);  // looked up again, so that nothing of it takes registers from the hot loop
        ROLLED for (int j = 0, i = first; j < kFinishedTogether; ++j, i += stride) {
          if (j && i >= size) break;
          const Replicate own = at(k, tile, start, i, i + share < size ? i + share : size);
          k.finish(totals[j], own.count, launch.stream(own.index), Output{launch, own.index, own.live});
        }
      }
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
