// Not an estimator: sums of bare uniforms, to check the stream and to time it.
// Mirrors gpurare/methods/shared/probes.py.
namespace uniforms {
struct Uniform {
  static constexpr bool kIsSingle = false;
  using Draw = Real;
  int64 unused;

  template <int N> DEVICE void draw(const Word (&w)[N], Real (&u)[N]) const {
    UNROLL for (int i = 0; i < N; ++i) u[i] = uniform(w[i]);
  }
};

struct Kernel {
  using Schedule = Sums;
  CountTable count;
  Uniform law;

  using Totals = Added<1>;

  DEVICE Int increments(Int n) const { return n; }
  DEVICE Totals term(Real u, Word) const { return {{u}}; }
  DEVICE void finish(Totals totals, Count, const Output& output) const { output.put(0, totals.at[0]); }
};
}  // namespace uniforms
