// Laws in single precision. Each mirrors its namesake in gpurare/laws/device/singles.py.
//
// A 32-bit half of a word gives a draw, less `centre` and over `scale`. Eight make a group, which is added up in
// single precision and in a fixed order, and then into a double. A draw that a row cannot give is NaN. It is *cold*:
// it is made again in double precision, with more bits.

// The sum of a group, in the order that the oracle has too.
template <class Pick> DEVICE Real group_sum(Pick of) { return added((of(0) + of(1)) + (of(2) + of(3))); }

DEVICE Duo zeroed(Duo x, Twin where) { return from_bits(bits_of(x) & ~where); }

struct SingleSampler {
  Sampler exact;
  const uint64* rows;
  double centre, scale;

  using Draw = Real;
  static constexpr bool kIsSingle = true;

  struct Group {
    Duo x[4];
    Twin tail[4];  // the probability above the draw, in units of 2^-32
    DEVICE void drop(int i, Twin where) { x[i] = zeroed(x[i], where), tail[i] = tail[i] | where; }
  };

  // What a lane keeps of its groups beside their sums.
  struct Marks {
    Twin least_tail = both(~0u);
    DEVICE void add(const Group& g) {
      least_tail = smaller(smaller(least_tail, smaller(g.tail[0], g.tail[1])), smaller(g.tail[2], g.tail[3]));
    }
    DEVICE Word word_of_largest() const {
      const Word two = word_of(least_tail), lower = two & 0xffffffffull, upper = two >> 32;
      return widened((Int)lower < (Int)upper ? lower : upper, word(1 << 20));
    }
  };

  // The word that `exact` turns into the same draw, with 21 `more` bits.
  DEVICE static Word widened(Word half, Word more) {
    return ((Int)half < (1ll << 31) ? half << 21 | 1ull << 63 : (half ^ 0xffffffffull) << 21) | (more & 0x1fffff);
  }

  // As a signed number, a half is small in both tails. Its float's sign, exponent and five more bits pick a cubic.
  DEVICE static Quads row_of(Twin bits) { return Quads(bits >> 14 & both(0x23ff0)); }

  DEVICE Duo cubic(const Quads& row, Twin bits) const {
    Duo c[4];
    load_quads(rows, row, c);
    const Duo t = from_bits((bits & both(0x3ffff)) | both(0x3f800000)) + duo(-1.0f);
    return fused(fused(fused(c[3], t, c[2]), t, c[1]), t, c[0]);
  }

  DEVICE Duo at(Twin w) const { return cubic(row_of(bits_of(to_duo(w))), bits_of(to_duo(w))); }

  DEVICE void draw(const Twin (&w)[4], Group& g) const {
    Quads row[4];
    Twin bits[4];
    UNROLL for (int i = 0; i < 4; ++i) bits[i] = bits_of(to_duo(w[i])), row[i] = row_of(bits[i]);
    UNROLL for (int i = 0; i < 4; ++i) g.x[i] = cubic(row[i], bits[i]), g.tail[i] = w[i];
  }

  template <class K> DEVICE auto cold_term(const K& k, Word half, Word more) const {
    const Word w = widened(half, more);
    return k.term(exact.draw(w), w);
  }
};

struct SingleBelowCut {
  BelowCut exact;  // its choice is among the cold cells
  const uint64* entries;
  const uint64* rows;  // a quadratic in the place, and the log weight
  int64 key_bits;      // 8 for the place, and above them those of the item
  int64 first_cell;    // that of item 1. Item 0 is cold.
  int64 last_outside;  // the last key below the band
  double centre, scale;

  using Draw = BelowCut::Draw;
  static constexpr bool kIsSingle = true;

  struct Group {
    Duo x[4], log_weight[4];
    Twin key[4];
    DEVICE void drop(int i, Twin where) {
      x[i] = zeroed(x[i], where), log_weight[i] = zeroed(log_weight[i], where), key[i] = key[i] & ~where;
    }
  };

  struct Marks {
    Twin largest = both(0), members = both(0);
  };

  DEVICE void mark(Marks& marks, const Group& g) const {
    UNROLL for (int i = 0; i < 4; ++i) {
      marks.largest = larger(marks.largest, g.key[i]);
      marks.members = marks.members + ((both((unsigned)last_outside) + ~g.key[i] + both(1)) >> 31);
    }
  }

  DEVICE BandTotals totals_of(const Marks& marks) const {
    const Word keys = word_of(marks.largest), lower = keys & 0xffffffffull, upper = keys >> 32;
    const Word key = (Int)lower > (Int)upper ? lower : upper, members = word_of(marks.members);
    const Real order = Cells::order((Int)(key >> 8) + (first_cell - 1), (key & 255) << 20 | 1 << 19);
    return {real(0.0), (Int)key > 0 ? order : real(0.0), real(0.0),
            to_real((Int)((members & 0xffffffffull) + (members >> 32)))};
  }

  // Walker's alias method: the top bits of a half are compared with those of its slot's entry.
  DEVICE void draw(const Twin (&w)[4], Group& g) const {
    const Twin in_key = both((1u << key_bits) - 1), in_item = in_key & both(~255u);
    Quads row[4];
    UNROLL for (int i = 0; i < 4; ++i) {
      const Twin entry = entries_at(entries, (w[i] & in_item) >> 6);
      const Twin item = if_less(w[i] | in_key, entry, w[i], entry) & in_item;
      g.key[i] = item | (w[i] & both(255)), row[i] = Quads(item >> 4);
    }
    UNROLL for (int i = 0; i < 4; ++i) {
      Duo c[4];
      load_quads(rows, row[i], c);
      const Duo place = to_duo(g.key[i] & both(255));
      g.x[i] = fused(fused(c[2], place, c[1]), place, c[0]), g.log_weight[i] = c[3];
    }
  }

  template <class K> DEVICE auto cold_term(const K& k, Word, Word more) const {
    Draw draws[1];
    exact.draw({more}, draws);
    return k.term(draws[0], more);
  }
};

// The law in double precision behind either kind.
DEVICE const Sampler& exact(const Sampler& law) { return law; }
DEVICE const Sampler& exact(const SingleSampler& law) { return law.exact; }
DEVICE const BelowCut& exact(const BelowCut& law) { return law; }
DEVICE const BelowCut& exact(const SingleBelowCut& law) { return law.exact; }
