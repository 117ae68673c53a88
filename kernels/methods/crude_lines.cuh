// Plain Monte Carlo for portfolios. Mirrors gpurare/methods/crude.py.
namespace crude_lines {
struct PlainLine {
  Sampler law;
  CountTable count;

  using Totals = Added<1>;
  DEVICE Totals term(Real x, Word) const { return {{x}}; }
};

struct Kernel {
  using Schedule = Lines;
  const PlainLine* lines;
  int64 line_count, by_line, threshold_count;
  const double* thresholds;

  DEVICE void replicates(const Output& output) const {
    Real sum = real(0.0), log_weight = real(0.0);
    ROLLED for (int64 l = 0; l < line_count; ++l) {
      const Count drawn = lines[l].count.draw(output.launch.stream(output.index, l));
      const Real own = Lines::fold(lines[l], l, output, drawn.n).at[0];
      sum += own, log_weight += drawn.log_weight;
      if (by_line) output.put(1 + l, own);
    }
    const Real weight = exp(log_weight);
    ROLLED for (int64 j = 0; j < threshold_count; ++j) output.put(j, weight * indicator(sum > thresholds[j]));
    ROLLED for (int64 l = 0; l < by_line * line_count; ++l) output.put(1 + l, output.get(1 + l) * output.get(0));
  }
};
}  // namespace crude_lines
