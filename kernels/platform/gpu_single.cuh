// Single precision, for CUDA. A Twin is a lane's Word as two 32-bit halves, and a Duo is two floats.
// platform/simd_single.hpp gives the same names on the CPU, with the same bits in every result.
struct Twin {
  unsigned low, high;
};
struct Duo {
  float low, high;
};

DEVICE Twin twin(Word w) { return {low(w), high(w)}; }
DEVICE Twin both(unsigned x) { return {x, x}; }
DEVICE Word word_of(Twin x) { return to_high(x.high) | x.low; }
DEVICE Twin operator&(Twin a, Twin b) { return {a.low & b.low, a.high & b.high}; }
DEVICE Twin operator|(Twin a, Twin b) { return {a.low | b.low, a.high | b.high}; }
DEVICE Twin operator+(Twin a, Twin b) { return {a.low + b.low, a.high + b.high}; }
DEVICE Twin operator~(Twin a) { return {~a.low, ~a.high}; }
DEVICE Twin operator>>(Twin a, int by) { return {a.low >> by, a.high >> by}; }
DEVICE Twin smaller(Twin a, Twin b) { return {a.low < b.low ? a.low : b.low, a.high < b.high ? a.high : b.high}; }
DEVICE Twin larger(Twin a, Twin b) { return {a.low > b.low ? a.low : b.low, a.high > b.high ? a.high : b.high}; }
// Compares a and b with their signs.
DEVICE Twin if_less(Twin a, Twin b, Twin yes, Twin no) {
  return {(int)a.low < (int)b.low ? yes.low : no.low, (int)a.high < (int)b.high ? yes.high : no.high};
}
// For a and b below 2^31.
DEVICE Twin one_if_less(Twin a, Twin b) { return {(a.low - b.low) >> 31, (a.high - b.high) >> 31}; }

DEVICE Duo duo(float x) { return {x, x}; }
DEVICE Duo to_duo(Twin x) { return {(float)(int)x.low, (float)(int)x.high}; }
DEVICE Twin bits_of(Duo x) { return {__float_as_uint(x.low), __float_as_uint(x.high)}; }
DEVICE Duo from_bits(Twin x) { return {__uint_as_float(x.low), __uint_as_float(x.high)}; }
DEVICE Duo operator+(Duo a, Duo b) { return {a.low + b.low, a.high + b.high}; }
DEVICE Duo fused(Duo a, Duo b, Duo c) { return {fmaf(a.low, b.low, c.low), fmaf(a.high, b.high, c.high)}; }
DEVICE Duo smaller(Duo a, Duo b) { return {a.low < b.low ? a.low : b.low, a.high < b.high ? a.high : b.high}; }
// The sum of the two, in single precision, as a double.
DEVICE Real added(Duo x) { return x.low + x.high; }
DEVICE bool has_nan(Duo x) { return x.low + x.high != x.low + x.high; }

// Adds up what `added` gives, with no FP64: a second float gathers the first one's rounding errors.
struct SingleSum {
  float rounded = 0.0f, lost = 0.0f;

  DEVICE void add(Duo halves) {
    const float x = halves.low + halves.high, sum = rounded + x, taken = sum - rounded;
    lost += (rounded - (sum - taken)) + (x - taken), rounded = sum;
  }
  DEVICE Real value() const { return static_cast<Real>(rounded) + static_cast<Real>(lost); }
};

// The 32-bit entries at two offsets in bytes.
DEVICE Twin entries_at(const uint64* entries, Twin offset) {
  const char* bytes = reinterpret_cast<const char*>(entries);
  return {__ldg(reinterpret_cast<const unsigned*>(bytes + offset.low)),
          __ldg(reinterpret_cast<const unsigned*>(bytes + offset.high))};
}

// Where two rows of four floats start, in bytes.
using Quads = Twin;

DEVICE void load_quads(const uint64* rows, Quads offset, Duo (&c)[4]) {
  const char* bytes = reinterpret_cast<const char*>(rows);
  const float4 a = __ldg(reinterpret_cast<const float4*>(bytes + offset.low));
  const float4 b = __ldg(reinterpret_cast<const float4*>(bytes + offset.high));
  c[0] = {a.x, b.x}, c[1] = {a.y, b.y}, c[2] = {a.z, b.z}, c[3] = {a.w, b.w};
}
