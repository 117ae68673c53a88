// Single precision, for the CPU: each lane's two halves lie side by side in one register, so an instruction serves
// twice the draws. platform/gpu_single.cuh gives the same names on the GPU, with the same bits in every result.
typedef unsigned Twin __attribute__((vector_size(8 * kWarp)));
typedef int SignedTwin __attribute__((vector_size(8 * kWarp)));
typedef float Duo __attribute__((vector_size(8 * kWarp)));

DEVICE Twin twin(Word w) { return (Twin)w; }
DEVICE Twin both(unsigned x) { return x + Twin{}; }
DEVICE Word word_of(Twin x) { return (Word)x; }
DEVICE Twin smaller(Twin a, Twin b) { return a < b ? a : b; }
DEVICE Twin larger(Twin a, Twin b) { return a > b ? a : b; }
// Compares a and b with their signs.
DEVICE Twin if_less(Twin a, Twin b, Twin yes, Twin no) { return (SignedTwin)a < (SignedTwin)b ? yes : no; }
// For a and b below 2^31.
DEVICE Twin one_if_less(Twin a, Twin b) { return -(Twin)((SignedTwin)a < (SignedTwin)b); }

DEVICE Duo duo(float x) { return x - Duo{}; }
DEVICE Duo to_duo(Twin x) { return __builtin_convertvector((SignedTwin)x, Duo); }
DEVICE Twin bits_of(Duo x) { return (Twin)x; }
DEVICE Duo from_bits(Twin x) { return (Duo)x; }
DEVICE Duo smaller(Duo a, Duo b) { return a < b ? a : b; }

DEVICE Duo fused(Duo a, Duo b, Duo c) {
#if defined(__AVX512DQ__)
  return _mm512_fmadd_ps(a, b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_ps(a, b, c);
#else  // the product of two floats is exact in a double
  typedef double Wide __attribute__((vector_size(16 * kWarp)));
  return __builtin_convertvector(
      __builtin_convertvector(a, Wide) * __builtin_convertvector(b, Wide) + __builtin_convertvector(c, Wide), Duo);
#endif
}

// The sum of the two, in single precision, as a double.
DEVICE Real added(Duo x) {
  typedef unsigned Narrow __attribute__((vector_size(4 * kWarp)));
  typedef float Singles __attribute__((vector_size(4 * kWarp)));
  const Singles sums = (Singles) __builtin_convertvector((Word)(x + (Duo)((Word)x >> 32)), Narrow);
#if defined(__AVX512DQ__)
  return _mm512_cvtps_pd(sums);
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(sums);
#else
  return __builtin_convertvector(sums, Real);
#endif
}

DEVICE bool has_nan(Duo x) { return any(is_nan(added(x))); }

// Adds up what `added` gives.
struct SingleSum {
  Real sum = {};

  DEVICE void add(Duo halves) { sum += added(halves); }
  DEVICE Real value() const { return sum; }
};

// Where each half's row of four floats starts, in bytes. Like `Spilled`, it goes through memory.
struct Quads {
  alignas(sizeof(Twin)) unsigned at[2 * kWarp];
  Quads() = default;
  DEVICE explicit Quads(Twin offset) {
    store(at, offset);
    asm("" : "+m"(at));
  }
};

// The 32-bit entries at two offsets in bytes.
DEVICE Twin entries_at(const uint64* entries, Twin offset) {
#if defined(__AVX512DQ__)
  return (Twin)_mm512_mask_i32gather_epi32(_mm512_setzero_si512(), 0xffff, (__m512i)offset, entries, 1);
#elif defined(__AVX2__)
  return (Twin)_mm256_mask_i32gather_epi32(__m256i{}, (const int*)entries, (__m256i)offset, (__m256i)both(~0u), 1);
#else
  Twin found{};
  for (int i = 0; i < 2 * kWarp; ++i) found[i] = *(const unsigned*)((const char*)entries + offset[i]);
  return found;
#endif
}

DEVICE void load_quads(const uint64* rows, const Quads& offset, Duo (&c)[4]) {
  const auto row = [&](int half) { return (const float*)((const char*)rows + offset.at[half]); };
#if defined(__AVX512DQ__)
  __m512 r[4];
  UNROLL for (int i = 0; i < 4; ++i) {
    const __m256 lower = _mm256_loadu2_m128(row(i + 4), row(i)), upper = _mm256_loadu2_m128(row(i + 12), row(i + 8));
    r[i] = _mm512_insertf32x8(_mm512_castps256_ps512(lower), upper, 1);
  }
  const __m512 u[4] = {_mm512_unpacklo_ps(r[0], r[1]), _mm512_unpacklo_ps(r[2], r[3]), _mm512_unpackhi_ps(r[0], r[1]),
                       _mm512_unpackhi_ps(r[2], r[3])};
  UNROLL for (int k = 0; k < 4; k += 2) c[k] = _mm512_shuffle_ps(u[k], u[k + 1], 0x44),
                                        c[k + 1] = _mm512_shuffle_ps(u[k], u[k + 1], 0xee);
#elif defined(__AVX2__)
  __m256 r[4];
  UNROLL for (int i = 0; i < 4; ++i) r[i] = _mm256_loadu2_m128(row(i + 4), row(i));
  const __m256 u[4] = {_mm256_unpacklo_ps(r[0], r[1]), _mm256_unpacklo_ps(r[2], r[3]), _mm256_unpackhi_ps(r[0], r[1]),
                       _mm256_unpackhi_ps(r[2], r[3])};
  UNROLL for (int k = 0; k < 4; k += 2) c[k] = _mm256_shuffle_ps(u[k], u[k + 1], 0x44),
                                        c[k + 1] = _mm256_shuffle_ps(u[k], u[k + 1], 0xee);
#else
  UNROLL for (int k = 0; k < 4; ++k) c[k] = Duo{row(0)[k], row(1)[k], row(2)[k], row(3)[k]};
#endif
}
