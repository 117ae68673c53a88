// One band of the banded estimator for a portfolio. Mirrors gpurare/methods/banded/lines.py.
namespace banded_lines {
struct OneLine {
  BelowCut law;
  Choice in_band;  // counts from `first_in_band`
  int64 first_in_band;
  CountTable counts[3];  // of the further terms, when the line gives none, one or both of the two that are set apart
  Payoff payoff;

  using Totals = BandTotals;
  DEVICE Totals term(const BelowCut::Draw& d, Word w) const { return Totals::of(d, w, first_in_band); }
};

struct Kernel {
  using Schedule = Lines;
  const OneLine* lines;
  int64 line_count, by_line;
  Choice forced_line, largest_line;  // the forced line after the last stands for none
  Ramp left_to_other;

  // The terms but the largest. Of the largest among them there is its value, and the tail probability that it inverts.
  struct Others {
    Real sum, log_weight, members, largest, tail;
  };

  DEVICE void add_line(Others& others, int64 l, Int forced, Int largest, const Output& output) const {
    const OneLine& line = lines[l];
    const Stream stream = output.launch.stream(output.index, l);
    const Int apart = (forced == l ? integer(1) : integer(0)) + (largest == l ? integer(1) : integer(0));
    Count count = {integer(0), real(0.0)};
    ROLLED for (int k = 0; k < 3; ++k) {
      if (!any(apart == k)) continue;
      const Count drawn = line.counts[k].draw(stream);
      count = {apart == k ? drawn.n : count.n, apart == k ? drawn.log_weight : count.log_weight};
    }
    BandTotals own = Lines::fold(line, l, output, count.n);
    if (any(forced == l)) {
      const Word w = stream.words(kSpecial, integer(1)).first;
      const Int item = line.in_band.pick(w), cell = line.first_in_band + item;
      const BandTotals term =
          line.term({line.law.cells.draw(cell, w), gather(line.in_band.log_weights, item), cell}, w);
      own.merge(select(forced == l, term, BandTotals::none()));
    }
    others.sum += own.sum, others.log_weight += count.log_weight + own.log_weight, others.members += own.members;
    if (by_line) output.put(1 + l, own.sum);
    if (!any(own.order > 0.0)) return;
    const Real x = line.law.cells.draw(Cells::cell_at(own.order), bits_of(own.order));
    const Real tail = line.law.cells.tail_at(own.order);
    const Mask leads = own.order > 0.0 && (x > others.largest || (x == others.largest && tail < others.tail));
    others.largest = leads ? x : others.largest, others.tail = leads ? tail : others.tail;
  }

  // Integrates out the largest term, in the lanes where `line` gives it. Returns E[X; it is the largest, and S > b].
  COLD Real finish(const OneLine& line, const Others& others, const Output& output) const {
    const LawTable& law = line.law.cells.table;
    const Payoff& payoff = line.payoff;
    const Stream stream = output.launch.stream(output.index);
    Real least = others.tail, size = larger(others.largest, -others.largest), mean = real(0.0);
    ROLLED for (int side = 0; side < 2; ++side) {  // an equal term wins if it inverts a smaller probability
      const Real tail = law.tail(others.largest - side * (size * 0x1p-52 + 1e-300));
      least = side ? smaller(least, tail) : larger(least, tail);
    }
    ROLLED for (int j = 0; j < (int)payoff.threshold_count; ++j) {
      const Real needed = payoff.thresholds[j] - others.sum;
      const Real value = exp(others.log_weight + smaller(law.log_tail(needed), log(least)));
      if (payoff.kind == Payoff::kStopLoss)
        mean = payoff.stop_loss(value, law, needed, log(least), others.log_weight, stream);
      output.put(j, payoff.kind == Payoff::kStopLoss && !by_line ? mean : value);
      mean += value * needed;
    }
    return mean;
  }

  DEVICE void replicates(const Output& output) const {
    const Pair w = output.launch.stream(output.index).words(kResampling);
    const Int forced = forced_line.pick(w.first), largest = largest_line.pick(w.second);
    Others others = {real(0.0), gather(forced_line.log_weights, forced) + gather(largest_line.log_weights, largest),
                     real(0.0), real(-1e300), real(1.0)};
    ROLLED for (int64 l = 0; l < line_count; ++l) add_line(others, l, forced, largest, output);
    others.members = larger(others.members, real(1.0));
    if (left_to_other.slope != 0.0)
      others.members *= 1.0 + exp(smaller(left_to_other.at_real(others.sum), real(600.0)));
    others.log_weight -= log(others.members);
    Real mean = real(0.0);
    ROLLED for (int64 l = 0; l < line_count; ++l) {
      if (!any(largest == l)) continue;
      const Real own = finish(lines[l], others, Output{output.launch, output.index, output.live && largest == l});
      mean = largest == l ? own : mean;
    }
    ROLLED for (int64 l = 0; l < by_line * line_count; ++l) {
      output.put(1 + l, output.get(1 + l) * output.get(0) + (largest == l ? mean : real(0.0)));
    }
  }
};
}  // namespace banded_lines
