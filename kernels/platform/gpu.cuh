// The thin layer under the kernels, for CUDA. platform/simd.hpp gives the same names on the CPU.
//
// A Real, Int, Word or Mask is one lane's value. `any` and `all` look at the lanes that this
// thread runs, which here is one. `warp_*` needs all 32 lanes, and `team_*` the whole block.
#define DEVICE __device__ __forceinline__
#define COLD DEVICE  // a call would make the registers around it spill
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define SPARING ROLLED  // a loop that takes fewer registers if it stays one

using int64 = long long;
using uint64 = unsigned long long;
using Real = double;
using Int = int64;
using Small = int;  // an Int below 2^31, in one register
using Word = uint64;
using Half = unsigned;
using Mask = bool;

constexpr int kWarp = 32;
constexpr bool kManyTeams = true;
[[maybe_unused]] constexpr int kInterleave = 1;  // other warps hide Philox's latency
// Teams of sums on a multiprocessor: half of what an A100 or a workstation card can hold. Elsewhere four would spill.
#if __CUDA_ARCH__ == 800
constexpr int kSumTeams = 4;
#else
constexpr int kSumTeams = 3;
#endif
constexpr unsigned kAllLanes = 0xffffffffu;

DEVICE Real real(double x) { return x; }
DEVICE Int integer(int64 x) { return x; }
DEVICE Word word(uint64 x) { return x; }
DEVICE Real to_real(Int x) { return static_cast<Real>(x); }
DEVICE Int to_int(Real x) { return static_cast<Int>(x); }
DEVICE Word bits_of(Real x) { return static_cast<Word>(__double_as_longlong(x)); }
DEVICE Real from_bits(Word x) { return __longlong_as_double(static_cast<Int>(x)); }
DEVICE bool any(Mask m) { return m; }
DEVICE bool all(Mask m) { return m; }
// Integer arithmetic, since most GPUs are slow at FP64.
DEVICE Mask is_nan(Real x) { return (__double2hiint(x) & 0x7fffffff) > 0x7ff00000; }
// Like a > b, but a NaN is above all else, and 0 above -0.
DEVICE Mask is_above(Real a, Real b) {
  const auto rank = [](Real x) { return (Int)(bits_of(x) ^ (Word)((Int)bits_of(x) >> 63) >> 1); };
  return !is_nan(b) && (is_nan(a) || rank(a) > rank(b));
}
DEVICE Mask is_same(Real a, Real b) { return bits_of(a) == bits_of(b); }
template <int N> DEVICE bool any_nan(const Real (&x)[N]) {
  bool found = false;
  for (int i = 0; i < N; ++i) found |= is_nan(x[i]);
  return found;
}

// The same number, of which the compiler knows nothing: it works out again what depends on it, and keeps no register.
DEVICE int afresh(int x) {
  asm volatile("" : "+r"(x));
  return x;
}
// Makes the compiler read memory again, rather than hold what it has read in registers.
DEVICE void forget_memory() { asm volatile("" ::: "memory"); }

DEVICE Half half_of(unsigned x) { return x; }
DEVICE Half low(Word x) { return static_cast<Half>(x); }
DEVICE Half high(Word x) { return static_cast<Half>(x >> 32); }
DEVICE Word to_high(Half x) { return static_cast<Word>(x) << 32; }
DEVICE Word multiply(Half x, Half factor) { return static_cast<Word>(x) * factor; }

template <class T> DEVICE T gather(const T* array, Int index) { return array[index]; }
template <class T> DEVICE void scatter(T* array, Int index, T value, Mask m) {
  if (m) array[index] = value;
}

DEVICE Int lane() { return threadIdx.x % kWarp; }
template <class T> DEVICE T load(const T* array) { return array[lane()]; }
template <class T> DEVICE void store(T* array, T value) { array[lane()] = value; }
DEVICE void store_where(double* array, Real value, Mask m) { scatter(array, lane(), value, m); }

// Adds one to counters[index] in the lanes of `m`, and returns what it was.
DEVICE Int take_ticket(uint64* counters, Int index, Mask m) {
  return m ? static_cast<Int>(atomicAdd(counters + index, 1ull)) : 0;
}

// The same for counters below 2^32. In shared memory a 64-bit addition would be a compare-and-swap loop.
DEVICE Int take_small_ticket(uint64* counters, Int index, Mask m) {
  return m ? atomicAdd(reinterpret_cast<unsigned*>(counters + index), 1u) : 0;
}

// Where a row starts in an array of doubles.
using Row = unsigned;

template <int N> DEVICE void load_row(const double* rows, Row offset, Real (&c)[N]) {
  UNROLL for (int k = 0; k < N; k += 2) {
    const double2 pair = __ldg(reinterpret_cast<const double2*>(rows + offset) + k / 2);
    c[k] = pair.x, c[k + 1] = pair.y;
  }
}

DEVICE unsigned warp_ballot(Mask m) { return __ballot_sync(kAllLanes, m); }
DEVICE int first_lane(unsigned ballot) { return __ffs(static_cast<int>(ballot)) - 1; }
template <class T> DEVICE T warp_value(T x, int source) { return __shfl_sync(kAllLanes, x, source); }
DEVICE void warp_sync() { __syncwarp(); }
DEVICE Real warp_swap(Real x, int lane_bit) { return __shfl_xor_sync(kAllLanes, x, lane_bit); }
DEVICE Real warp_shift(Real x, int lanes) { return __shfl_up_sync(kAllLanes, x, lanes); }

DEVICE int team_warp() { return threadIdx.x / kWarp; }
DEVICE int team_warps() { return blockDim.x / kWarp; }
DEVICE int team_index() { return blockIdx.x; }
DEVICE void team_sync() { __syncthreads(); }

// The team's copy of a struct in shared memory, where the compiler can read a field again instead of keeping it.
template <class T> DEVICE const T& copied(const T& original, double* shared) {
  ROLLED for (int i = threadIdx.x; i < sizeof(T) / 8; i += blockDim.x) reinterpret_cast<uint64*>(shared)[i] =
      reinterpret_cast<const uint64*>(&original)[i];
  __syncthreads();
  return *reinterpret_cast<const T*>(shared);
}
