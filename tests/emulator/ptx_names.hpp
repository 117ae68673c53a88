// What translated PTX needs beside cuda_names.hpp. Each member of a register is one of PTX's types.
#include <stdint.h>

#include "cuda_names.hpp"

extern double shared[];

union Register {
  uint64_t b64, u64;
  int64_t s64;
  uint32_t b32, u32;
  int32_t s32;
  uint16_t b16, u16;
  int16_t s16;
  uint8_t b8, u8, pred;
  double f64;
  float f32;
};

// Both saturate, where C++ leaves the result undefined.
inline int64_t truncated(double x) {
  return x != x ? 0 : x >= 0x1p63 ? INT64_MAX : x <= -0x1p63 ? INT64_MIN : int64_t(x);
}
template <class T> T shifted_right(T x, uint32_t by) {
  return by < 8 * sizeof x ? x >> by : x >> (8 * sizeof x - 1) >> 1;
}

inline uint32_t reversed(uint32_t x) {
  uint32_t result = 0;
  for (int i = 0; i < 32; ++i) result |= (x >> i & 1) << (31 - i);
  return result;
}

inline uint64_t inserted(uint64_t field, uint64_t into, uint32_t start, uint32_t length) {
  const uint64_t mask = (length < 64 ? (1ull << length) - 1 : ~0ull) << start;
  return (into & ~mask) | (field << start & mask);
}

// The hardware works on the upper halves alone.
inline double rough_reciprocal(double x) {
  const uint64_t upper = ~0ull << 32;
  return reinterpreted<double>(reinterpreted<uint64_t>(1 / reinterpreted<double>(reinterpreted<uint64_t>(x) & upper)) &
                               upper);
}

inline double fused(double a, double b, double c) { return __builtin_fma(a, b, c); }
inline float fused(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
