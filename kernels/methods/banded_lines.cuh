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

  // What a replicate keeps from line to line.
  struct Kept {
    Shelf<Real> sum, log_weight, members;  // of the terms but the largest
    Shelf<Real> next_largest, its_tail;    // the largest among those, and the tail probability that it inverts
    Shelf<Real> picks;

    DEVICE explicit Kept(Lines::Shelves& at)
        : sum(at[0]), log_weight(at[1]), members(at[2]), next_largest(at[3]), its_tail(at[4]), picks(at[5]) {}

    // Whether line `l` gives the term that is forced into the band, and the largest term.
    DEVICE Mask gives_forced(int l) const { return (Small)(bits_of(picks.get()) >> 32) == l; }
    DEVICE Mask gives_largest(int l) const { return (Small)(bits_of(picks.get()) & 0xffffffffull) == l; }
  };

  // How many further terms line `l` has.
  DEVICE Int count_of(int l, const Kept& kept, const Stream& stream) const {
    const Int apart =
        (kept.gives_forced(l) ? integer(1) : integer(0)) + (kept.gives_largest(l) ? integer(1) : integer(0));
    Count count = {integer(0), real(0.0)};
    ROLLED for (int k = 0; k < 3; ++k) {
      if (!any(apart == k)) continue;
      const Count drawn = lines[afresh(l)].counts[k].draw(stream);
      count = {apart == k ? drawn.n : count.n, apart == k ? drawn.log_weight : count.log_weight};
    }
    return kept.log_weight.add(count.log_weight), count.n;
  }

  DEVICE void add_line(int l, const Output& output, Lines::Shelves& shelves) const {
    const Kept kept(shelves);
    const Int count = count_of(l, kept, output.stream(afresh(l)));
    BandTotals own = Lines::fold(lines[afresh(l)], afresh(l), output, count, shelves);
    const OneLine& line = lines[afresh(l)];
    if (any(kept.gives_forced(l))) {
      const Word w = output.stream(afresh(l)).words(kSpecial, integer(1)).first;
      const Int item = line.in_band.pick(w), cell = line.first_in_band + item;
      const BandTotals term =
          line.term({line.law.cells.draw(cell, w), gather(line.in_band.log_weights, item), (Small)cell}, w);
      own.merge(select(kept.gives_forced(l), term, BandTotals::none()));
    }
    kept.sum.add(own.sum), kept.log_weight.add(own.log_weight), kept.members.add(own.members);
    if (by_line) output.put(1 + afresh(l), own.sum);
    if (!any(own.order > 0.0)) return;
    const Real x = line.law.cells.draw(Cells::cell_at(own.order), bits_of(own.order));
    const Real tail = line.law.cells.tail_at(own.order), so_far = kept.next_largest.get();
    const Mask leads = own.order > 0.0 && (x > so_far || (x == so_far && tail < kept.its_tail.get()));
    kept.next_largest.put(x, leads), kept.its_tail.put(tail, leads);
  }

  // Integrates out the largest term, in the lanes where `line` gives it. Returns E[X; it is the largest, and S > b].
  COLD Real finish(const OneLine& line, const Kept& kept, const Output& output) const {
    const LawTable& law = line.law.cells.table;
    const Payoff& payoff = line.payoff;
    Real least = kept.its_tail.get(), mean = real(0.0);
    ROLLED for (int side = 0; side < 2; ++side) {  // an equal term wins if it inverts a smaller probability
      const Real x = kept.next_largest.get(), tail = law.tail(x - side * (larger(x, -x) * 0x1p-52 + 1e-300));
      least = side ? smaller(least, tail) : larger(least, tail);
    }
    const Real log_least = log(least);
    ROLLED for (int j = 0; j < (int)payoff.threshold_count; ++j) {
      const Real needed = payoff.thresholds[j] - kept.sum.get(), log_tail = smaller(law.log_tail(needed), log_least);
      const Real value = exp(kept.log_weight.get() + log_tail);
      output.put(j, value), mean = value * needed;
      if (payoff.kind != Payoff::kStopLoss) continue;
      const Real stop_loss =
          payoff.stop_loss(value, law, needed, law.upper_quantile(log_least), kept.log_weight.get(), output);
      if (!by_line) output.put(j, stop_loss);
      mean += stop_loss;
    }
    return mean;
  }

  DEVICE void replicates(const Output& output, Lines::Shelves& shelves) const {
    const Kept kept(shelves);
    const Pair w = output.stream().words(kResampling);
    const Int forced = forced_line.pick(w.first), largest = largest_line.pick(w.second);
    kept.picks.put(from_bits((Word)(forced << 32 | largest)));
    kept.log_weight.put(gather(forced_line.log_weights, forced) + gather(largest_line.log_weights, largest));
    kept.sum.put(real(0.0)), kept.members.put(real(0.0));
    kept.next_largest.put(real(-1e300)), kept.its_tail.put(real(1.0));
    ROLLED for (int l = 0; l < (int)line_count; ++l) add_line(l, output, shelves);

    Real members = larger(kept.members.get(), real(1.0));
    if (left_to_other.slope != 0.0) members *= 1.0 + exp(smaller(left_to_other.at_real(kept.sum.get()), real(600.0)));
    kept.log_weight.add(-log(members));
    const Shelf<Real> largest_mean = kept.members;  // which are no longer needed
    ROLLED for (int l = 0; l < (int)line_count; ++l) {
      if (!any(kept.gives_largest(l))) continue;
      const Output own = {output.launch, output.index, output.live && kept.gives_largest(l)};
      largest_mean.put(finish(lines[afresh(l)], kept, own), kept.gives_largest(l));
    }
    ROLLED for (int l = 0; l < (int)(by_line * line_count); ++l) {
      output.put(1 + afresh(l),
                 output.get(1 + l) * output.get(0) + (kept.gives_largest(l) ? largest_mean.get() : real(0.0)));
    }
  }
};
}  // namespace banded_lines
