// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Mirrors gpurare/core/stream.py.
enum Purpose : uint64 { kIncrements = 0, kCount = 1, kSpecial = 2, kResampling = 3, kRefining = 4 };

struct Pair {
  Word first, second;
};

// The ten round keys, which the host works out once.
struct Key {
  unsigned rounds[10][2];
};

// N calls at once, on the counters (replicate, index[i]).
template <int N> DEVICE void philox(const Key& key, Word replicate, const Word (&index)[N], Pair (&out)[N]) {
  Half c0[N], c1[N], c2[N], c3[N];
  for (int i = 0; i < N; ++i)
    c0[i] = low(replicate), c1[i] = high(replicate), c2[i] = low(index[i]), c3[i] = high(index[i]);
  UNROLL for (int round = 0; round < 10; ++round) {
    const Half k0 = half_of(key.rounds[round][0]), k1 = half_of(key.rounds[round][1]);
    UNROLL for (int i = 0; i < N; ++i) {
      const Word p0 = multiply(c0[i], half_of(0xD2511F53u)), p1 = multiply(c2[i], half_of(0xCD9E8D57u));
      if (round == 9) out[i] = {p1 ^ to_high(c1[i] ^ k0), p0 ^ to_high(c3[i] ^ k1)};
      c0[i] = high(p1) ^ c1[i] ^ k0, c1[i] = low(p1);
      c2[i] = high(p0) ^ c3[i] ^ k1, c3[i] = low(p0);
    }
  }
}

// The random words of each lane's replicate.
struct Stream {
  const Key& key;
  Word replicate;
  unsigned line;  // of a portfolio

  DEVICE Word counter(Purpose purpose, Int index) const {
    return (Word)index | (static_cast<uint64>(purpose) << 56 | static_cast<uint64>(line) << 32);
  }

  DEVICE Pair words(Purpose purpose, Int index) const {
    Pair out[1];
    philox(key, replicate, {counter(purpose, index)}, out);
    return out[0];
  }
  DEVICE Pair words(Purpose purpose) const { return words(purpose, integer(0)); }
};

// The low 52 bits as (k + 1/2) / 2^52: never 0 or 1.
DEVICE Real uniform(Word w) { return from_bits((w & kMantissa) | kOneBits) - (1.0 - 0x1p-53); }
