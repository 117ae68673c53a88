// The thin layer under the kernels, for the CPU: a warp is one SIMD register, and a team is one
// warp. platform/gpu.cuh gives the same names on the GPU. Needs GCC's or Clang's vector types.
#define DEVICE inline __attribute__((always_inline))
#define COLD inline __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")
#define SPARING UNROLL
#define ROLLED _Pragma("GCC unroll 1")

#if defined(__AVX512DQ__)
constexpr int kWarp = 8;
constexpr int kInterleave = 3;  // Philox calls in flight, to hide the multiplier's latency
#elif defined(__AVX2__)
constexpr int kWarp = 4;
constexpr int kInterleave = 2;
#else
constexpr int kWarp = 2;
constexpr int kInterleave = 2;
#endif

constexpr bool kManyTeams = false;
constexpr int kSumTeams = 1;

using int64 = long long;
using uint64 = unsigned long long;
typedef double Real __attribute__((vector_size(8 * kWarp)));
typedef int64 Int __attribute__((vector_size(8 * kWarp)));
typedef uint64 Word __attribute__((vector_size(8 * kWarp)));
using Half = Word;  // only the low 32 bits of each lane count
using Small = Int;
using Mask = Int;

DEVICE Real real(double x) { return x - Real{}; }
DEVICE Int integer(int64 x) { return x + Int{}; }
DEVICE Word word(uint64 x) { return x + Word{}; }
// For sizes below 2^51. Only AVX-512 has an instruction for it.
DEVICE Real to_real(Int x) { return (Real)(x + (Int)real(0x1.8p52)) - 0x1.8p52; }
DEVICE Int to_int(Real x) { return __builtin_convertvector(x, Int); }
DEVICE Word bits_of(Real x) { return (Word)x; }
DEVICE Real from_bits(Word x) { return (Real)x; }
DEVICE Mask is_nan(Real x) { return x != x; }
// Like a > b, but a NaN is above all else.
DEVICE Mask is_above(Real a, Real b) { return ~(a <= b) & (b == b); }
DEVICE Mask is_same(Real a, Real b) { return a == b; }

DEVICE Int lane() {
  Int index{};
  for (int i = 0; i < kWarp; ++i) index[i] = i;
  return index;
}

DEVICE unsigned warp_ballot(Mask m) {
#if defined(__AVX512DQ__)
  return _mm512_movepi64_mask((__m512i)m);
#elif defined(__AVX2__)
  return _mm256_movemask_pd((__m256d)m);
#else
  return (m[0] & 1) | (m[1] & 2);
#endif
}
DEVICE int first_lane(unsigned ballot) { return __builtin_ctz(ballot); }
DEVICE bool any(Mask m) { return warp_ballot(m) != 0; }
DEVICE bool all(Mask m) { return warp_ballot(m) == (1u << kWarp) - 1; }
template <int N> DEVICE bool any_nan(const Real (&x)[N]) {
  Real total = x[0];
  UNROLL for (int i = 1; i < N; ++i) total += x[i];
  return any(is_nan(total));
}

template <class T> DEVICE T afresh(T x) { return x; }
DEVICE void forget_memory() {}

DEVICE Half half_of(unsigned x) {
  typedef unsigned Halves __attribute__((vector_size(8 * kWarp)));
  return (Half)(x + Halves{});
}
DEVICE Half low(Word x) { return x; }
DEVICE Half high(Word x) { return x >> 32; }
DEVICE Word to_high(Half x) { return x << 32; }
DEVICE Word multiply(Half x, Half factor) {
#if defined(__AVX512DQ__)
  return (Word)_mm512_mul_epu32((__m512i)x, (__m512i)factor);
#elif defined(__AVX2__)
  return (Word)_mm256_mul_epu32((__m256i)x, (__m256i)factor);
#elif defined(__SSE2__)
  return (Word)_mm_mul_epu32((__m128i)x, (__m128i)factor);
#else
  return (x & 0xffffffffull) * (factor & 0xffffffffull);
#endif
}

DEVICE Word gather(const uint64* array, Int index) {
#if defined(__AVX512DQ__)
  return (Word)_mm512_mask_i64gather_epi64(_mm512_setzero_si512(), 0xff, (__m512i)index, array, 8);
#else
  Word result{};
  for (int i = 0; i < kWarp; ++i) result[i] = *reinterpret_cast<const volatile uint64*>(array + index[i]);
  return result;
#endif
}
DEVICE Real gather(const double* array, Int index) {
  return (Real)gather(reinterpret_cast<const uint64*>(array), index);
}

template <class T, class Lanes> DEVICE void scatter(T* array, Int index, Lanes value, Mask m) {
#if defined(__AVX512DQ__)
  _mm512_mask_i64scatter_epi64(array, warp_ballot(m), (__m512i)index, (__m512i)value, 8);
#else
  if (all(m)) {
    UNROLL for (int i = 0; i < kWarp; ++i) array[index[i]] = value[i];
    return;
  }
  for (int i = 0; i < kWarp; ++i)
    if (m[i]) array[index[i]] = value[i];
#endif
}

template <class Lanes> DEVICE Lanes load_lanes(const void* array) {
  Lanes result;
  memcpy(&result, array, sizeof result);
  return result;
}
DEVICE Real load(const double* array) { return load_lanes<Real>(array); }
DEVICE Word load(const uint64* array) { return load_lanes<Word>(array); }
template <class T, class Lanes> DEVICE void store(T* array, Lanes value) { memcpy(array, &value, sizeof value); }
DEVICE void store_where(double* array, Real value, Mask m) { store(array, m ? value : load(array)); }

// Lanes as scalars, through memory: extracting them would queue on the shuffle port.
struct Spilled {
  alignas(sizeof(Int)) int64 lanes[kWarp];
  Spilled() = default;
  DEVICE explicit Spilled(Int x) {
    store(lanes, x);
    asm("" : "+m"(lanes));
  }
};

// Adds one to counters[index] in the lanes of `m`, and returns what it was.
DEVICE Int take_ticket(uint64* counters, Int index, Mask m) {
  if (all(m)) {
    Int tickets{};
    UNROLL for (int i = 0; i < kWarp; ++i) tickets[i] = static_cast<int64>(counters[index[i]]++);
    return tickets;
  }
  Spilled tickets(index);
  for (unsigned rest = warp_ballot(m); rest; rest &= rest - 1) {
    int64& ticket = tickets.lanes[first_lane(rest)];
    ticket = static_cast<int64>(counters[ticket]++);
  }
  return load_lanes<Int>(tickets.lanes) & m;
}

DEVICE Int take_small_ticket(uint64* counters, Int index, Mask m) { return take_ticket(counters, index, m); }

// Where each lane's row starts in an array of doubles.
using Row = Spilled;

// Loading whole rows and transposing them beats a gather for each column.
template <int N> DEVICE void load_row(const double* rows, const Row& offset, Real (&c)[N]) {
#if defined(__AVX512DQ__)
  const __m512i even = _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13), odd = even + 2;
  UNROLL for (int k = 0; k < N; k += 4) {
    __m512d r[4];
    for (int i = 0; i < 4; ++i)
      r[i] = _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(rows + offset.lanes[i] + k)),
                                _mm256_loadu_pd(rows + offset.lanes[i + 4] + k), 1);
    const __m512d u[4] = {_mm512_unpacklo_pd(r[0], r[1]), _mm512_unpackhi_pd(r[0], r[1]),
                          _mm512_unpacklo_pd(r[2], r[3]), _mm512_unpackhi_pd(r[2], r[3])};
    for (int i = 0; i < 2; ++i) {
      c[k + i] = _mm512_permutex2var_pd(u[i], even, u[i + 2]);
      c[k + i + 2] = _mm512_permutex2var_pd(u[i], odd, u[i + 2]);
    }
  }
#elif defined(__AVX2__)
  UNROLL for (int k = 0; k < N; k += 2) {
    const __m256d a = _mm256_loadu2_m128d(rows + offset.lanes[2] + k, rows + offset.lanes[0] + k);
    const __m256d b = _mm256_loadu2_m128d(rows + offset.lanes[3] + k, rows + offset.lanes[1] + k);
    c[k] = _mm256_unpacklo_pd(a, b);
    c[k + 1] = _mm256_unpackhi_pd(a, b);
  }
#else
  UNROLL for (int k = 0; k < N; ++k) c[k] = Real{rows[offset.lanes[0] + k], rows[offset.lanes[1] + k]};
#endif
}

template <class Lanes> DEVICE auto warp_value(Lanes x, int source) { return +x[source]; }

DEVICE Real permute(Real x, Int source) {
#if defined(__clang__)
  Real result{};
  for (int i = 0; i < kWarp; ++i) result[i] = x[source[i] & (kWarp - 1)];
  return result;
#else
  return __builtin_shuffle(x, source);
#endif
}
DEVICE void warp_sync() {}
DEVICE Real warp_swap(Real x, int lane_bit) { return permute(x, lane() ^ lane_bit); }
DEVICE Real warp_shift(Real x, int lanes) { return permute(x, lane() - lanes); }

DEVICE int team_warp() { return 0; }
DEVICE int team_warps() { return 1; }
DEVICE int team_index() { return 0; }
DEVICE void team_sync() {}
