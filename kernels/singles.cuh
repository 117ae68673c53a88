// Laws in single precision. Each mirrors its namesake in gpurare/laws/device/singles.py.
//
// A 32-bit half of a word gives a draw, less `centre` and over `scale`. Eight make a group, which is added up in
// single precision and in a fixed order, and then into a `SingleSum`. A draw that a row cannot give is NaN. It is
// *cold*: it is made again in double precision, with more bits.

// The two halves of the sum of a group, in the order that the oracle has too.
DEVICE Duo group_sum(const Duo (&x)[4]) { return (x[0] + x[1]) + (x[2] + x[3]); }

// All ones in the halves of a group's i-th word that lie past its first `wanted` draws.
DEVICE Twin unwanted(int i, Small wanted) {
  const Twin places = twin(word((2ull * i + 1) << 32 | 2 * i));
  return if_less(places, twin((Word)wanted << 32 | ((Word)wanted & 0xffffffffull)), both(0), both(~0u));
}

DEVICE Small lower_half(Twin x) { return (Small)(word_of(x) & 0xffffffffull); }
DEVICE Twin upper_half(Twin x) { return twin(word_of(x) >> 32); }  // moved down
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

  DEVICE void to_keys(Twin (&)[4], Small) const {}  // the halves are their own keys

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

  // The cold item has a log weight of 0 and the least keys, so it leaves no mark.
  struct Group {
    Duo x[4], log_weight;
    Twin largest, members;
    DEVICE void drop(int i, Twin where) { x[i] = zeroed(x[i], where); }
  };

  struct Marks {
    Small largest = {}, members = {};
    SingleSum log_weight;
    DEVICE void add(const Group& g) {
      const Twin keys = larger(larger(g.largest, upper_half(g.largest)), twin((Word)largest));
      largest = lower_half(keys), members += lower_half(g.members + upper_half(g.members));
      log_weight.add(g.log_weight);
    }
  };

  DEVICE BandTotals totals_of(const Marks& marks, Real sum) const {
    const Word key = (Word)marks.largest;
    const Real order = Cells::order((Int)(key >> 8) + (first_cell - 1), (key & 255) << 20 | 1 << 19);
    return {sum, marks.largest > 255 ? order : real(0.0), marks.log_weight.value(), to_real(marks.members)};
  }

  // Walker's alias method: the top bits of a half are compared with those of its slot's entry.
  DEVICE void to_keys(Twin (&w)[4], Small wanted) const {
    const Twin in_key = both((1u << key_bits) - 1), in_item = in_key & both(~255u);
    UNROLL for (int i = 0; i < 4; ++i) {
      const Twin entry = entries_at(entries, (w[i] & in_item) >> 6);
      w[i] = (if_less(w[i] | in_key, entry, w[i], entry) & in_item) | (w[i] & both(255));
    }
    if (any(wanted < 8)) UNROLL for (int i = 0; i < 4; ++i) w[i] = w[i] & ~unwanted(i, wanted);
  }

  DEVICE void draw(const Twin (&key)[4], Group& g) const {
    Quads row[4];
    UNROLL for (int i = 0; i < 4; ++i) row[i] = Quads(key[i] >> 4 & both(~15u));
    g.largest = larger(larger(key[0], key[1]), larger(key[2], key[3])), g.members = both(0);
    UNROLL for (int i = 0; i < 4; ++i) g.members = g.members + one_if_less(both((unsigned)last_outside), key[i]);
    Duo log_weights[4];
    UNROLL for (int i = 0; i < 4; ++i) {
      Duo c[4];
      load_quads(rows, row[i], c);
      const Duo place = to_duo(key[i] & both(255));
      g.x[i] = fused(fused(c[2], place, c[1]), place, c[0]), log_weights[i] = c[3];
    }
    g.log_weight = group_sum(log_weights);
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
