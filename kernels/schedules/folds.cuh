// Merges independent increments in any order. A source K of them gives:
//   law                                    turns words into its Draws, as Sampler does
//   Totals term(Draw, Word)                one increment; Totals has none() and merge()
// and, for a law in single precision (singles.cuh):
//   mark(Marks&, Group)                    keeps what it needs of eight draws, beside their sum
//   Totals totals_of(Marks, Real sum, Real centres)  those of the marked draws, which add up to sum + centres
//
// A short replicate has one lane. A long one is shared by the warp and merged by shuffles. Where that
// leaves too few warps to fill a GPU, several teams each take a slice of its terms.
struct Folds {
  static constexpr int kLong = 256, kTotalWords = 4;

  // Merges the increments below `increments` of the Philox calls index + i * stride, for i < N.
  template <int N, bool kAllWanted, class K>
  DEVICE static void add(const K& k, typename K::Totals& totals, const Stream& stream, Small index, int stride,
                         Small increments) {
    Word counters[N];
    Pair pairs[N];
    UNROLL for (int i = 0; i < N; ++i) counters[i] = (Word)(Half)(index + i * stride) | (uint64)stream.line << 32;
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

  // Merges a lane's increments: those of the calls index, index + stride, and so on.
  template <class K>
  DEVICE static typename K::Totals in_double(const K& k, const Stream& stream, Small index, int stride,
                                             Small increments) {
    typename K::Totals totals = K::Totals::none();
    for (; all(2 * (index + (kInterleave - 1) * stride) + 1 < increments); index += kInterleave * stride)
      add<kInterleave, true>(k, totals, stream, index, stride, increments);
    if constexpr (kInterleave > 1)
      for (; any(2 * (index + stride) < increments); index += 2 * stride)
        add<2, false>(k, totals, stream, index, stride, increments);
    if (any(2 * index < increments)) add<1, false>(k, totals, stream, index, stride, increments);
    return totals;
  }

  // The eight halves of a group, from two Philox calls.
  DEVICE static void halves_of(const Stream& stream, Small group, Twin (&halves)[4]) {
    Pair pairs[2];
    const Word first = (Word)(Half)(2 * group) | (uint64)stream.line << 32;
    philox(stream.key, stream.replicate, {first, first | 1}, pairs);
    UNROLL for (int i = 0; i < 2; ++i) halves[2 * i] = twin(pairs[i].first), halves[2 * i + 1] = twin(pairs[i].second);
  }

  // Takes a group's cold draws out of it, and returns a bit for each.
  template <class G> DEVICE static Small drop_cold(G& group) {
    Twin cold = both(0);
    UNROLL for (int i = 0; i < 4; ++i) {
      const Twin where = if_less(both(0x7f800000), bits_of(group.x[i]) & both(0x7fffffff), both(~0u), both(0));
      group.drop(i, where), cold = cold | (where & both(1u << 2 * i));
    }
    return (Small)((word_of(cold) | word_of(cold) >> 31) & 255);
  }

  // Merges the cold draws of a group.
  template <class K>
  COLD static void add_cold(const K& k, Shelf<typename K::Totals> totals, const Stream& stream, Small group,
                            Small cold) {
    ROLLED for (int j = 0; j < 8; ++j) {
      const Mask is_cold = (cold >> j & 1) == 1;
      if (!any(is_cold)) continue;
      const Pair again = stream.words(kIncrements, 2 * group + j / 4);
      const Word half = (j & 2 ? again.second : again.first) >> j % 2 * 32 & 0xffffffffull;
      typename K::Totals term = k.law.cold_term(k, half, stream.words(kRefining, 8 * group + j).first);
      term.merge(totals.get()), totals.put(term, is_cold);
    }
  }

  // What a lane has of the draws that were not cold.
  template <class K> struct Hot {
    SingleSum sum;
    Small count = {};
    typename K::Marks marks;
  };

  // Adds the group with the given index, of which `left` draws are wanted if that is below eight.
  template <class K>
  DEVICE static void add_group(const K& k, Hot<K>& hot, Shelf<typename K::Totals> of_cold, const Twin (&keys)[4],
                               const Stream& stream, Small index, Small left) {
    typename decltype(k.law)::Group group;
    k.law.draw(keys, group);
    hot.count += 8;
    if (any(left < 8)) {
      UNROLL for (int i = 0; i < 4; ++i) group.drop(i, unwanted(i, left));
      hot.count += (left < 0 ? Small{} : left < 8 ? left : (Small)integer(8)) - 8;
    }
    Small cold = {};
    if (__builtin_expect(has_nan(group_sum(group.x)), 0)) cold = drop_cold(group);
    hot.sum.add(group_sum(group.x)), k.mark(hot.marks, group);
    if (__builtin_expect(!any(cold != 0), 1)) return;
    UNROLL for (int j = 0; j < 8; ++j) hot.count -= cold >> j & 1;
    add_cold(k, of_cold, stream, index, cold);
  }

  // Merges a lane's increments in single precision: those of the groups index, index + stride, and so on.
  template <class K>
  DEVICE static typename K::Totals in_single(const K& k, const Stream& stream, Small index, int stride,
                                             Small increments, Shelf<typename K::Totals> of_cold) {
    // A CPU overlaps the long chains of Philox calls, and of look-ups, only if those of a kind come back to back.
    constexpr int kAhead = kInterleave > 1 ? 16 : 1;
    of_cold.put(K::Totals::none());
    Hot<K> hot;
    while (any(8 * index < increments)) {
      Twin halves[kAhead][4];
      int groups = 0;
      do halves_of(stream, index + groups * stride, halves[groups]);
      while (++groups < kAhead && any(8 * (index + groups * stride) < increments));
      ROLLED for (int g = 0; g < groups; ++g) k.law.to_keys(halves[g], increments - 8 * (index + g * stride));
      ROLLED for (int g = 0; g < groups; ++g, index += stride)
          add_group(k, hot, of_cold, halves[g], stream, index, increments - 8 * index);
    }
    typename K::Totals totals =
        k.totals_of(hot.marks, k.law.scale * hot.sum.value(), k.law.centre * to_real(hot.count));
    totals.merge(of_cold.get());
    return totals;
  }

  // In single precision it needs a second shelf, which follows the first.
  template <class K>
  DEVICE static typename K::Totals of_lane(const K& k, const Stream& stream, Small index, int stride, Small increments,
                                           Shelf<typename K::Totals> shelf) {
    if constexpr (decltype(k.law)::kIsSingle)
      return in_single(k, stream, index, stride, increments, {shelf.memory + kTotalWords * kShelfLanes});
    else
      return in_double(k, stream, index, stride, increments);
  }

  // Merges the increments of a warp's replicates, and leaves the totals on `shelf`.
  template <class K>
  DEVICE static void of_warp(const K& k, const Output& output, Small increments, Shelf<typename K::Totals> shelf,
                             int line = 0) {
    using Totals = typename K::Totals;
    static_assert(Fields<Totals>::kCount <= kTotalWords, "the totals are too large for the memory that the host gives");
    const Launch& launch = output.launch;
    if (launch.merges_slices()) return shelf.put(merged_slices<Totals>(output, line));
    // A long replicate's index and length wait on the shelf, where its totals will go.
    const Shelf<Real> queue = {shelf.memory};
    queue.put(from_bits((Word)output.index << 32 | (Word)(Half)increments));
    Mask waits = increments >= kLong;
    const Small own = waits || (Small)integer(launch.slice()) > 0 ? Small{} : increments;
    shelf.put(of_lane(k, output.stream(line), Small{}, 1, own, shelf), !waits);
    while (const unsigned waiting = warp_ballot(waits)) {
      const uint64 next = warp_value(bits_of(queue.get()), first_lane(waiting));
      const Mask is_owner = (Small)lane() == first_lane(waiting);
      const Totals part = of_lane(k, launch.stream(integer(next >> 32), line), launch.slice() * kWarp + lane(),
                                  launch.slices() * kWarp, integer((unsigned)next), shelf);
      shelf.put(warp_merge(part), is_owner), waits = waits && !is_owner;
    }
  }

  DEVICE static double* slice_field(const Launch& launch, int line, int slice, int field) {
    return launch.saved + ((line * launch.slice_count + slice) * kTotalWords + field) * launch.count;
  }

  template <class T> DEVICE static void save_slice(const Output& output, int line, const T& totals) {
    const Fields<T> fields = Fields<T>::of(totals);
    double* field = slice_field(output.launch, line, output.launch.slice(), 0);
    for (int i = 0; i < Fields<T>::kCount; ++i, field += output.launch.count)
      scatter(field, output.index, fields.at[i], output.live);
  }

  template <class T> DEVICE static T merged_slices(const Output& output, int line) {
    T totals = T::none();
    ROLLED for (int slice = 0; slice < (int)output.launch.slice_count; ++slice) {
      Fields<T> fields;
      for (int i = 0; i < Fields<T>::kCount; ++i)
        fields.at[i] = gather(slice_field(output.launch, line, slice, i), output.index);
      totals.merge(fields.whole());
    }
    return totals;
  }
};
