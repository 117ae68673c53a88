// Not an estimator: sums of bare uniforms, to check the stream and to time it.
// Mirrors gpurare/methods/probes.py.
namespace uniforms {
struct Kernel {
  using Schedule = Sums;
  CountTable count;

  struct Totals {
    Real sum;
    DEVICE static Totals none() { return {real(0.0)}; }
    DEVICE void merge(const Totals& other) { sum += other.sum; }
  };

  DEVICE Int increments(Int n) const { return n; }
  DEVICE Totals term(Word w) const { return {uniform(w)}; }
  DEVICE void finish(Totals totals, Count, const Stream&, const Output& output) const { output.put(0, totals.sum); }
};
}  // namespace uniforms
