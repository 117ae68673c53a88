// What CUDA gives a kernel, for an ordinary C++ compiler. simt.cpp runs the threads.
#include <string.h>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)

struct Dimension {
  unsigned x;
};
struct alignas(16) double2 {
  double x, y;
};
struct alignas(16) float4 {
  float x, y, z, w;
};
extern Dimension threadIdx, blockIdx, blockDim, gridDim;
extern "C" double exp(double) noexcept, log(double) noexcept;

enum class Exchange { kBallot, kIndex, kXor, kUp, kSync };
unsigned long long exchange(Exchange kind, unsigned mask, unsigned long long value, int argument);
void __syncthreads();
inline void __syncwarp(unsigned mask = ~0u) { exchange(Exchange::kSync, mask, 0, 0); }

template <class To, class From> To reinterpreted(From x) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  memcpy(&result, &x, sizeof result);
  return result;
}
template <class T> T shuffled(Exchange kind, unsigned mask, T x, int argument) {
  unsigned long long bits = 0;
  memcpy(&bits, &x, sizeof x);
  bits = exchange(kind, mask, bits, argument);
  memcpy(&x, &bits, sizeof x);
  return x;
}

inline long long __double_as_longlong(double x) { return reinterpreted<long long>(x); }
inline double __longlong_as_double(long long x) { return reinterpreted<double>(x); }
inline int __double2hiint(double x) { return static_cast<int>(__double_as_longlong(x) >> 32); }
inline unsigned __float_as_uint(float x) { return reinterpreted<unsigned>(x); }
inline float __uint_as_float(unsigned x) { return reinterpreted<float>(x); }
extern "C" float fmaf(float, float, float) noexcept;
inline int __ffs(int x) { return __builtin_ffs(x); }
inline unsigned long long atomicAdd(unsigned long long* at, unsigned long long x) { return (*at += x) - x; }
inline unsigned atomicAdd(unsigned* at, unsigned x) {
  unsigned before;
  memcpy(&before, at, sizeof before);
  return x += before, memcpy(at, &x, sizeof x), before;
}
inline unsigned __ballot_sync(unsigned mask, bool x) { return exchange(Exchange::kBallot, mask, x, 0); }
template <class T> T __ldg(const T* at) { return *at; }
template <class T> T __shfl_sync(unsigned mask, T x, int lane) { return shuffled(Exchange::kIndex, mask, x, lane); }
template <class T> T __shfl_xor_sync(unsigned mask, T x, int bit) { return shuffled(Exchange::kXor, mask, x, bit); }
template <class T> T __shfl_up_sync(unsigned mask, T x, int by) { return shuffled(Exchange::kUp, mask, x, by); }

// Translated PTX reports each use of memory, and gets the address back.
enum class Use { kRead, kWrite, kAtomic };
void* touched(unsigned long long address, unsigned bytes, Use use);
