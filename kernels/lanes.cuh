// Arithmetic and reductions, written once on top of the platform layer.
constexpr double kHuge = 1.7e308;
constexpr uint64 kMantissa = (1ull << 52) - 1, kOneBits = 1023ull << 52;

DEVICE Real minus_infinity() { return from_bits(word(0xfffull << 52)); }
// Both return b where a is NaN.
DEVICE Real larger(Real a, Real b) { return a > b ? a : b; }
DEVICE Real smaller(Real a, Real b) { return a < b ? a : b; }
DEVICE int least(int a, int b) { return a < b ? a : b; }
DEVICE Real clamp(Real x, double low, double high) { return smaller(larger(x, real(low)), real(high)); }
DEVICE Real indicator(Mask m) { return m ? real(1.0) : real(0.0); }
DEVICE Mask every_lane() { return integer(0) == 0; }

// log(1 - e^x) for x <= 0.
DEVICE Real log_complement(Real x) {
  const Real near_zero = -x * (1.0 + x * (1 / 2.0 + x * (1 / 6.0 + x * (1 / 24.0 + x * (1 / 120.0)))));
  const Real p = exp(x), small = -p * (1.0 + p * (1 / 2.0 + p * (1 / 3.0 + p * (1 / 4.0))));
  return p < 1e-4 ? small : log(larger(x > -2e-3 ? near_zero : 1.0 - p, real(0.0)));
}

// A struct of Reals, field by field.
template <class T> struct Fields {
  static constexpr int kCount = sizeof(T) / sizeof(Real);
  Real at[kCount];

  DEVICE static Fields of(const T& whole) {
    Fields fields;
    memcpy(&fields, &whole, sizeof fields);
    return fields;
  }
  DEVICE T whole() const {
    T result;
    memcpy(&result, this, sizeof result);
    return result;
  }
};

template <class T> DEVICE T select(Mask m, const T& yes, const T& no) {
  Fields<T> a = Fields<T>::of(yes);
  const Fields<T> b = Fields<T>::of(no);
  for (int i = 0; i < Fields<T>::kCount; ++i) a.at[i] = m ? a.at[i] : b.at[i];
  return a.whole();
}

// A warp's structs, kept field by field, `stride` apart.
template <class T> DEVICE T load_fields(const double* array, int64 stride) {
  Fields<T> fields;
  for (int i = 0; i < Fields<T>::kCount; ++i) fields.at[i] = load(array + i * stride);
  return fields.whole();
}
template <class T> DEVICE void store_fields(double* array, int64 stride, const T& value) {
  const Fields<T> fields = Fields<T>::of(value);
  for (int i = 0; i < Fields<T>::kCount; ++i) store(array + i * stride, fields.at[i]);
}

// A place in shared memory for one struct of each of a team's lanes. What waits there takes no registers.
constexpr int kShelfLanes = 256;
template <class T> struct Shelf {
  double* memory;  // kShelfLanes words for each field

  DEVICE void put(const T& value) const {
    store_fields(memory + team_warp() * kWarp, kShelfLanes, value);
    forget_memory();
  }
  DEVICE void put(const T& value, Mask where) const {
    const Fields<T> fields = Fields<T>::of(value);
    for (int i = 0; i < Fields<T>::kCount; ++i)
      store_where(memory + team_warp() * kWarp + i * kShelfLanes, fields.at[i], where);
    forget_memory();
  }
  DEVICE void add(const T& more) const { put(get() + more); }
  DEVICE T get() const { return load_fields<T>(memory + team_warp() * kWarp, kShelfLanes); }
};

// Merges the lanes' values by a butterfly of shuffles. Every lane gets the result.
template <class T> DEVICE T warp_merge(T value) {
  for (int lane_bit = kWarp / 2; lane_bit; lane_bit /= 2) {
    Fields<T> other = Fields<T>::of(value);
    for (int i = 0; i < Fields<T>::kCount; ++i) other.at[i] = warp_swap(other.at[i], lane_bit);
    value.merge(other.whole());
  }
  return value;
}

// The inclusive prefix sums of the lanes.
DEVICE Word warp_scan(Word x) {
  for (int lanes = 1; lanes < kWarp; lanes *= 2) {
    const Word earlier = bits_of(warp_shift(from_bits(x), lanes));
    x += (Small)lane() >= lanes ? earlier : word(0);
  }
  return x;
}

DEVICE uint64* words_of(double* memory) { return reinterpret_cast<uint64*>(memory); }

constexpr int kMostWarps = 8, kScratchWords = 4 * kMostWarps;

// Merges the values of a whole team, through `scratch` in shared memory.
template <class T> DEVICE T team_merge(T value, double* scratch) {
  static_assert(Fields<T>::kCount * kMostWarps <= kScratchWords, "the scratch space is too small");
  value = warp_merge(value);
  if (team_warps() == 1) return value;
  Fields<T> fields = Fields<T>::of(value);
  for (int i = 0; i < Fields<T>::kCount; ++i)
    scatter(words_of(scratch), integer(i * kMostWarps + team_warp()), bits_of(fields.at[i]), lane() == 0);
  team_sync();
  for (int warp = 0; warp < team_warps(); ++warp) {
    for (int i = 0; i < Fields<T>::kCount; ++i)
      fields.at[i] = from_bits(word(words_of(scratch)[i * kMostWarps + warp]));
    if (warp == 0)
      value = fields.whole();
    else
      value.merge(fields.whole());
  }
  team_sync();
  return value;
}

struct Largest {
  Real value;
  DEVICE void merge(const Largest& other) { value = is_above(other.value, value) ? other.value : value; }
};

template <int N> struct Added {
  Real at[N];
  DEVICE static Added none() { return {}; }
  DEVICE void merge(const Added& other) {
    for (int i = 0; i < N; ++i) at[i] += other.at[i];
  }
};
