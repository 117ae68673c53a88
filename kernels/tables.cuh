// Laws as tables. Each struct mirrors its namesake in gpurare/laws, field by field.

// A row of eight coefficients, lowest degree first, at t.
DEVICE Real polynomial_at(const double* rows, const Row& row, Real t) {
  Real c[8];
  load_row(rows, row, c);
  return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * (c[5] + t * (c[6] + t * c[7]))))));
}
DEVICE Real polynomial(const double* rows, Int row, Real t) { return polynomial_at(rows, Row(row << 3), t); }

struct Piecewise {
  const double* edges;
  const double* rows;
  const uint64* guide;

  struct Place {
    Small row;
    Real offset;
  };

  DEVICE Place locate(Real y) const {
    y = clamp(y, 0.0, 1022.0);
    const Word range = gather(guide, (Int)((bits_of(y + 1.0) - kOneBits) >> 45));
    Small first = (Small)(range & 0xffffffffull), last = (Small)(range >> 32);
    while (any(first < last)) {
      const Small middle = (Small)((Half)(first + last + 1) >> 1);
      const Mask past = gather(edges, middle) <= y;
      first = past ? middle : first;
      last = past ? last : middle - 1;
    }
    return {first, y - gather(edges, first)};
  }

  DEVICE Real operator()(Real y) const {
    const Place place = locate(y);
    Real x = real(0.0);
    SPARING for (int first = 4; first >= 0; first -= 4) {
      Real c[4];
      load_row(rows + first, Row(place.row << 3), c);
      x = c[0] + place.offset * (c[1] + place.offset * (c[2] + place.offset * (c[3] + place.offset * x)));
    }
    return x;
  }
};

struct Axis {
  double anchor, scale, end;

  DEVICE double span() const { return end - (anchor + scale); }

  DEVICE Real coordinate(Real y) const {
    Real ratio = (y - anchor) * (1.0 / scale);
    if (end < kHuge) ratio *= span() / (end - y);
    return log(clamp(ratio, 1.0, 1e305));
  }

  DEVICE Real position(Real z) const {
    const Real growth = exp(smaller(z, real(700.0)));
    if (end >= kHuge) return smaller(anchor + scale * growth, real(1e300));
    const Real odds = growth * (scale / span()), step = (end - anchor) / (1.0 + odds);
    return odds < 1.0 ? anchor + odds * step : end - step;
  }

  DEVICE Real stretch(Real y) const { return 1.0 / (y - anchor) + 1.0 / (end - y); }
};

struct Side {
  Axis axis;
  double log_mass;
  Piecewise tail;
  const double* hazards;
  Piecewise inverse;

  DEVICE Real log_tail(Real y) const { return y < axis.end ? tail(axis.coordinate(y)) : minus_infinity(); }

  DEVICE Real quantile(Real log_tail) const { return axis.position(inverse(log_mass - log_tail)); }

  // The x with log P(X > x) = `log_tail`, where this is the right side and `other` the left.
  COLD Real upper_quantile(const Side& other, Real log_tail) const {
    const Mask own = log_tail <= log_mass;
    Real x = real(0.0);
    if (any(own)) x = quantile(log_tail);
    if (!all(own)) x = own ? x : -other.quantile(log_complement(log_tail));
    return x;
  }
};

// How many of the `size` ascending entries are at most x.
DEVICE Small rank(const double* entries, int64 size, Real x) {
  Small found = {};
  ROLLED for (int span = (int)size + 1; span > 1; span -= span / 2) {
    found += gather(entries + (span / 2 - 1), found) <= x ? (Small)integer(span / 2) : Small{};
  }
  return found;
}

struct Steps {
  const double* values;
  const double* beyond;
  const double* edges;
  const double* stop_losses;
};

struct Atoms {
  int64 size;
  double smooth;
  Steps up, down;

  // P(X > x), given that of the smooth part.
  COLD Real tail(Real x, Real smooth_tail) const {
    return gather(up.beyond, rank(up.values, size, x)) + smooth * smooth_tail;
  }

  // The part of E max(X - x, 0) that the atoms make.
  COLD Real stop_loss(Real x) const {
    const Int next = rank(up.values, size, x);
    return gather(up.stop_losses, next) + gather(up.beyond, next) * (gather(up.values, next) - x);
  }

  // The atom at the tail probability p, or NaN between atoms, where p becomes the smooth part's.
  DEVICE Real at(Real& p) const {
    const Int edge = rank(up.edges, 2 * size, -p), next = (Int)((Word)edge >> 1);
    p = clamp((p - gather(up.beyond, next)) / smooth, 1e-307, 1.0 - 0x1p-53);
    return (edge & 1) == 1 ? gather(up.values, next) : from_bits(word(~0ull));
  }
};

struct LawTable {
  double centre;  // this and the sides are those of the smooth part
  Side right, left;
  Atoms atoms;

  DEVICE Real smooth_log_tail(Real x) const {
    const Mask above = x >= centre;
    Real result = real(0.0);
    if (any(above)) result = right.log_tail(x);
    if (!all(above)) result = above ? result : log_tail_on_left(x);
    return result;
  }

  COLD Real log_tail_on_left(Real x) const { return log_complement(left.log_tail(-x)); }

  DEVICE Real log_tail(Real x) const {
    const Real smooth = smooth_log_tail(x);
    return atoms.size ? log(atoms.tail(x, exp(smooth))) : smooth;
  }

  DEVICE Real tail(Real x) const {
    const Mask above = x >= centre;
    Real logs = real(0.0);
    if (any(above)) logs = right.log_tail(x);
    if (!all(above)) logs = above ? logs : left.log_tail(-x);
    const Real beyond = exp(logs), smooth = above ? beyond : 1.0 - beyond;
    return atoms.size ? atoms.tail(x, smooth) : smooth;
  }

  DEVICE Real upper_quantile(Real log_tail) const {
    Real atom = from_bits(word(~0ull));
    if (atoms.size) {
      Real p = exp(log_tail);
      atom = atoms.at(p), log_tail = log(p);
    }
    return is_nan(atom) ? right.upper_quantile(left, log_tail) : atom;
  }

  // Replaces each NaN in `x` by the point with `probability` above it where `upper`, else below it.
  // Hot loops call it, so it is written to need few registers.
  COLD Real mended(Real x, Mask upper, Real probability) const {
    if (atoms.size) {
      probability = upper ? probability : 1.0 - probability, upper = every_lane();
      const Real atom = atoms.at(probability);
      x = is_nan(x) ? atom : x;
      if (!any(is_nan(x))) return x;
    }
    Real logs = log(probability);
    const Mask own = logs <= (upper ? real(right.log_mass) : real(left.log_mass));
    if (!all(own)) logs = own ? logs : log(1.0 - probability);
    const Mask wanted = is_nan(x), on_right = upper == own;
    ROLLED for (int i = 0; i < 2; ++i) {
      const Mask chosen = wanted && on_right == (integer(i) == 0);
      if (any(chosen)) x = chosen ? (i ? -1.0 : 1.0) * (i ? left : right).quantile(logs) : x;
    }
    return x;
  }
};

// Finds one of many atoms in one look. A slot of tail probabilities has an edge, and the draw on either side of it.
struct Guide {
  int64 slots;
  const double* rows;

  DEVICE Real at(Real p) const {
    Real c[4];
    const Word slot = bits_of(larger(p * static_cast<double>(slots) - 0.5, real(0.0)) + 0x1p52) & 0xffffff;
    load_row(rows, Row((Int)(slot << 2)), c);
    return p > c[0] ? c[1] : c[2];
  }
};

struct Sampler {
  LawTable table;
  const double* rows;
  Guide guide;

  using Draw = Real;
  static constexpr bool kIsSingle = false;

  // The uniform's exponent and five leading bits, then the side, pick a row of four words.
  DEVICE static Int offset(Word w) { return (Int)((bits_of(uniform(w)) >> 44 & 0x3ff8) | (w >> 61 & 4)); }
  DEVICE static Real place(Word w) { return from_bits((bits_of(uniform(w)) << 5 & kMantissa) | kOneBits) - 1.5; }

  // Falls as the draw rises, and so orders equal draws too. Flipping the bits reverses the lower half.
  static constexpr uint64 kFlip = ~0ull >> 1;
  DEVICE static Real order(Word w) { return from_bits(bits_of(uniform(w)) ^ ((Int)w < 0 ? word(0) : word(kFlip))); }
  DEVICE static Real tail_at(Real order) {
    return order < 1.0 ? 0.5 * order : 1.0 - 0.5 * from_bits(bits_of(order) ^ kFlip);
  }

  // The two highest coefficients lie in the low bits of the two before them.
  DEVICE Real polynomial(const Row& row, Real t) const {
    Real c[4];
    load_row(rows, row, c);
    const Real c4 = from_bits(bits_of(c[3]) << 32), c5 = from_bits(bits_of(c[2]) << 40);
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c4 + t * c5))));
  }

  // In stages, so that a CPU has several look-ups in flight. A row that does not fit gives NaN.
  template <int N> DEVICE void draw(const Word (&w)[N], Real (&x)[N]) const {
    Row row[N];
    Real t[N];
    UNROLL for (int i = 0; i < N; ++i) row[i] = Row(offset(w[i])), t[i] = place(w[i]);
    UNROLL for (int i = 0; i < N; ++i) x[i] = polynomial(row[i], t[i]);
    if (__builtin_expect(any_nan(x), 0)) {
      if (guide.slots) UNROLL for (int i = 0; i < N; ++i) x[i] = is_nan(x[i]) ? guide.at(tail_at(order(w[i]))) : x[i];
      UNROLL for (int i = 0; i < N; ++i) if (any(is_nan(x[i]))) x[i] = mended(x[i], w[i]);
    }
  }

  DEVICE Real draw(Word w) const {
    Real x[1];
    draw({w}, x);
    return x[0];
  }

  COLD Real mended(Real x, Word w) const {
    const Mask split = is_nan(x);
    const Real scaled = (place(w) + 0.5) * 16.0;
    const Int subrow = to_int(scaled), first = to_int(split ? gather(rows + 1, offset(w)) : real(0.0));
    x = split ? polynomial(Row((first + subrow) << 2), scaled - to_real(subrow) - 0.5) : x;
    return any(is_nan(x)) ? table.mended(x, (Int)w < 0, 0.5 * uniform(w)) : x;
  }
};

struct Choice {
  const uint64* entries;
  int64 slot_bits;
  const double* log_weights;

  // By the one among several such tables whose entries start at `first`.
  DEVICE Small pick(Word w, Small first = Small{}) const {
    const int bits = (int)slot_bits;
    const unsigned low_bits = (1u << bits) - 1;
    const Small slot = (Small)(high(w) >> (32 - bits));
    const Word entry = gather(entries, first + slot);
    return (w << bits | low_bits) < entry ? slot : (Small)(low(entry) & low_bits);
  }
};

struct Cells {
  LawTable table;
  const double* rows;
  const double* starts;
  const double* masses;
  int64 first_upper;
  Guide guide;

  DEVICE static Real place(Word w) { return from_bits((w << 24 & kMantissa) | kOneBits) - (1.5 - 0x1p-29); }

  template <int N> DEVICE void draw(const Small (&cell)[N], const Word (&w)[N], Real (&x)[N]) const {
    if (guide.slots) {  // among so many atoms, few cells have a polynomial
      UNROLL for (int i = 0; i < N; ++i) x[i] = guide.at(tail_at(cell[i], w[i]));
      if (!any_nan(x)) return;
      UNROLL for (int i = 0; i < N; ++i) x[i] = is_nan(x[i]) ? polynomial(rows, cell[i], place(w[i])) : x[i];
    } else {
      Row row[N];
      UNROLL for (int i = 0; i < N; ++i) row[i] = Row(cell[i] << 3);
      UNROLL for (int i = 0; i < N; ++i) x[i] = polynomial_at(rows, row[i], place(w[i]));
    }
    if (__builtin_expect(any_nan(x), 0))
      UNROLL for (int i = 0; i < N; ++i) if (any(is_nan(x[i]))) x[i] = mended(x[i], cell[i], w[i]);
  }

  DEVICE Real draw(Int cell, Word w) const {
    Real x[1];
    draw({(Small)cell}, {w}, x);
    return x[0];
  }

  // The probability beyond a draw, on its own side of the median.
  DEVICE Real beyond(Small cell, Word w) const {
    return gather(starts, cell) + (0.5 + (cell >= (int)first_upper ? -place(w) : place(w))) * gather(masses, cell);
  }

  DEVICE Real tail_at(Small cell, Word w) const {
    const Real outside = beyond(cell, w);
    return cell >= (int)first_upper ? outside : 1.0 - outside;
  }

  COLD Real mended(Real x, Small cell, Word w) const {
    return table.mended(x, cell >= (int)first_upper, beyond(cell, w));
  }

  // Rises with the draw, and so orders equal draws too: the bits of the cell, and then those of the place.
  DEVICE static Real order(Int cell, Word w) { return from_bits(kOneBits | (Word)cell << 28 | (w & 0xfffffffull)); }
  DEVICE static Int cell_at(Real order) { return (Int)((bits_of(order) & kMantissa) >> 28); }
  DEVICE Real tail_at(Real order) const { return tail_at((Small)cell_at(order), bits_of(order)); }
};

struct Count {
  Int n;
  Real log_weight;
};

struct CountTable {
  int64 groups, span, first;
  Choice choice;
  const double* starts;
  const double* log_pmf;

  DEVICE bool is_fixed() const { return span == 1; }

  DEVICE Count draw(const Stream& stream) const {
    if (is_fixed()) return {integer(first), real(choice.log_weights[0])};
    const Pair w = stream.words(kCount);
    const Int group = choice.pick(w.first);
    const Real log_weight = gather(choice.log_weights, group);
    if (span == groups) return {first + group, log_weight};
    const Real start = gather(starts, group), end = gather(starts, group + 1);
    const Int offset = to_int(start) + to_int(uniform(w.second) * (end - start));
    return {first + offset, log_weight + gather(log_pmf, offset)};
  }
};

// A straight line, such as a boundary that moves with the step.
struct Ramp {
  double start, slope;

  DEVICE double at(int64 step) const { return start + slope * static_cast<double>(step); }
  DEVICE Real at_real(Real x) const { return start + slope * x; }
  DEVICE Real at_each(Int step) const { return at_real(to_real(step)); }
};
