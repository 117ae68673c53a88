// Runs a CUDA grid on one core, with a fibre for each thread.
//
// Blocks, warps and lanes run in shuffled order, and one warp may run far ahead of the others, so a
// missing barrier changes the result. Shared memory starts as NaN.
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <random>
#include <vector>

#include "cuda_names.hpp"
#include "races.hpp"
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(...)
#define ASAN_UNPOISON_MEMORY_REGION(...)
#endif

constexpr unsigned kSharedBytes = 48 * 1024, kStackBytes = 192 * 1024, kMostThreads = 256;
Dimension threadIdx, blockIdx, blockDim, gridDim;
alignas(16) double shared[kSharedBytes / 8];

#if defined(__x86_64__)
// swapcontext makes a system call, which would be most of the run time.
using Context = void*;
extern "C" void switch_fibre(Context* from, Context* to);
asm(R"(.text
switch_fibre:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi); mov (%rsi), %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret)");
static void prepare(Context& context, char* stack, void (*start)()) {
  void** top = reinterpret_cast<void**>(stack + kStackBytes) - 2;
  *top = reinterpret_cast<void*>(start);
  context = top - 6;
}
#else
using Context = ucontext_t;
static void switch_fibre(Context* from, Context* to) { swapcontext(from, to); }
static void prepare(Context& context, char* stack, void (*start)()) {
  getcontext(&context);
  context.uc_stack = {.ss_sp = stack, .ss_size = kStackBytes};
  makecontext(&context, start, 0);
}
#endif

namespace {
enum class State { kReady, kInExchange, kAtBarrier, kDone };

struct Thread {
  Context context;
  State state;
  Exchange kind;
  unsigned mask;
  int argument;
  uint64_t value, result;
};

using Entry = void (*)(const void*, const void*);
Entry entry;
const void* arguments[2];
Context scheduler;
Thread threads[kMostThreads];
Races in_shared, in_global;
unsigned block_barriers, warp_barriers[kMostThreads / 32];
const char* misuse;  // the first of this launch
alignas(16) char stacks[kMostThreads][kStackBytes];

void pause_as(State state) {
  threads[threadIdx.x].state = state;
  switch_fibre(&threads[threadIdx.x].context, &scheduler);
}

void thread_main() {
  entry(arguments[0], arguments[1]);
  pause_as(State::kDone);
}

std::vector<unsigned> permutation(unsigned count, std::mt19937_64& random) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  return order;
}

// Completes the exchange that `waiting` is in, once no lane of its warp can run.
const char* complete(Thread* warp, unsigned lanes, const Thread& waiting) {
  const unsigned mask = waiting.mask;
  uint64_t ballot = 0;
  for (unsigned lane = 0; lane < 32; ++lane) {
    if (!(mask >> lane & 1)) continue;
    if (lane >= lanes || warp[lane].state != State::kInExchange) return "a shuffle's mask names an absent lane";
    if (warp[lane].kind != waiting.kind || warp[lane].mask != mask) return "a warp's lanes are in different shuffles";
    ballot |= (warp[lane].value & 1) << lane;
  }
  if (waiting.kind == Exchange::kSync) ++warp_barriers[(warp - threads) / 32];
  if (!(mask >> (&waiting - warp) & 1)) return "a shuffle's mask leaves out the calling lane";
  for (int lane = 0; lane < 32; ++lane) {
    if (!(mask >> lane & 1)) continue;
    Thread& thread = warp[lane];
    int source = thread.kind == Exchange::kXor ? lane ^ thread.argument : thread.argument & 31;
    if (thread.kind == Exchange::kUp) source = lane < thread.argument ? lane : lane - thread.argument;
    if (thread.kind != Exchange::kBallot && !(mask >> source & 1)) return "a shuffle reads an absent lane";
    thread.result = thread.kind == Exchange::kBallot ? ballot : warp[source].value;
    thread.state = State::kReady;
  }
  return nullptr;
}

const char* run_block(std::mt19937_64& random) {
  for (unsigned i = 0; i < blockDim.x; ++i) {
    ASAN_UNPOISON_MEMORY_REGION(stacks[i], kStackBytes);
    prepare(threads[i].context, stacks[i], thread_main);
    threads[i].state = State::kReady;
  }
  for (;;) {
    for (unsigned warp : permutation((blockDim.x + 31) / 32, random)) {
      Thread* const first = threads + 32 * warp;
      const unsigned lanes = std::min(32u, blockDim.x - 32 * warp);
      for (;;) {
        for (unsigned lane : permutation(lanes, random)) {
          threadIdx.x = 32 * warp + lane;
          if (first[lane].state == State::kReady) switch_fibre(&scheduler, &first[lane].context);
        }
        Thread* waiting = std::find_if(first, first + lanes, [](Thread& t) { return t.state == State::kInExchange; });
        if (waiting == first + lanes) break;
        if (const char* fault = complete(first, lanes, *waiting)) return fault;
      }
    }
    const auto done = std::count_if(threads, threads + blockDim.x, [](Thread& t) { return t.state == State::kDone; });
    if (done) return done == blockDim.x ? nullptr : "some threads never reach a barrier that others wait at";
    for (unsigned i = 0; i < blockDim.x; ++i) threads[i].state = State::kReady;
    ++block_barriers;
  }
}
}  // namespace

unsigned long long exchange(Exchange kind, unsigned mask, unsigned long long value, int argument) {
  Thread& thread = threads[threadIdx.x];
  thread.kind = kind, thread.mask = mask, thread.value = value, thread.argument = argument;
  pause_as(State::kInExchange);
  return thread.result;
}

void __syncthreads() { pause_as(State::kAtBarrier); }

void* touched(unsigned long long address, unsigned bytes, Use use) {
  Races& races = address - reinterpret_cast<uintptr_t>(shared) < kSharedBytes ? in_shared : in_global;
  if (!misuse && address % bytes) misuse = "a misaligned address";
  if (!misuse)
    misuse = races.note(address, use, {blockIdx.x, threadIdx.x, block_barriers, warp_barriers[threadIdx.x / 32]});
  return reinterpret_cast<void*>(address);
}

// Returns what went wrong, or null.
extern "C" const char* launch(Entry kernel, const void* first, const void* second, unsigned blocks, unsigned block_size,
                              unsigned shared_bytes, uint64_t seed) {
  if (!blocks || !block_size || block_size > kMostThreads || shared_bytes > kSharedBytes) return "invalid launch";
  entry = kernel, arguments[0] = first, arguments[1] = second, gridDim.x = blocks, blockDim.x = block_size;
  misuse = nullptr, in_global.clear();
  std::mt19937_64 random(seed);
  char* const bytes = reinterpret_cast<char*>(shared);
  for (unsigned block : permutation(blocks, random)) {
    blockIdx.x = block, in_shared.clear();
    memset(bytes, 0xff, kSharedBytes);
    ASAN_POISON_MEMORY_REGION(bytes + shared_bytes, kSharedBytes - shared_bytes);
    const char* fault = run_block(random);
    ASAN_UNPOISON_MEMORY_REGION(bytes, kSharedBytes);
    if (misuse || fault) return misuse ? misuse : fault;
    if (std::any_of(bytes + shared_bytes, bytes + kSharedBytes, [](char c) { return c != char(0xff); }))
      return "a write past the shared memory asked for";
  }
  return nullptr;
}
