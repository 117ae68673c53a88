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

  DEVICE void replicates(const Output& output, Lines::Shelves& shelves) const {
    const Shelf<Real> sum = shelves[0], log_weight = shelves[1];
    sum.put(real(0.0)), log_weight.put(real(0.0));
    ROLLED for (int l = 0; l < (int)line_count; ++l) {
      const Count drawn = lines[afresh(l)].count.draw(output.stream(afresh(l)));
      log_weight.add(drawn.log_weight);
      const Real own = Lines::fold(lines[afresh(l)], afresh(l), output, drawn.n, shelves).at[0];
      sum.add(own);
      if (by_line) output.put(1 + afresh(l), own);
    }
    const Real weight = exp(log_weight.get());
    ROLLED for (int64 j = 0; j < threshold_count; ++j) output.put(j, weight * indicator(sum.get() > thresholds[j]));
    ROLLED for (int64 l = 0; l < by_line * line_count; ++l)
        output.put(1 + afresh(l), output.get(1 + l) * output.get(0));
  }
};
}  // namespace crude_lines
