// One band of the banded estimator for a walk with a horizon. Mirrors gpurare/methods/banded/walks.py.
namespace banded_walk {
struct Costs {
  int64 are_drawn;
  Cells cells;
  Choice tilted, plain;
  double budget;
};

struct Kernel {
  using Schedule = Walks;
  Cells cells;
  Choice below_cut, in_band;
  int64 first_in_band;
  CountTable forced_step;
  int64 horizon;
  double threshold;
  Costs costs;
  int64 is_stop_loss;  // the walk then goes on past the threshold, by the choice `after`
  Choice after;

  struct State {
    Real sum, log_weight, members, forced, spent, peak;
  };

  DEVICE State start(const Stream& stream) const {
    const Count forced = forced_step.draw(stream);
    return {real(0.0), forced.log_weight, real(0.0), to_real(forced.n), real(0.0), real(0.0)};
  }

  struct Pick {
    Int cell;
    Real log_weight;

    DEVICE static Pick of(const Choice& choice, Word w) {
      const Int item = choice.pick(w);
      return {item, gather(choice.log_weights, item)};
    }

    DEVICE void replace(Mask m, const Choice& choice, int64 first, Word w) {
      if (!any(m)) return;
      const Pick other = of(choice, w);
      cell = m ? first + other.cell : cell, log_weight = m ? other.log_weight : log_weight;
    }
  };

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Pair w = stream.words(kIncrements, step);
    const Mask is_past = walk.peak > threshold;
    Pick gain = Pick::of(below_cut, w.first);
    gain.replace(to_real(step) == walk.forced, in_band, first_in_band, w.first);
    if (is_stop_loss) gain.replace(is_past, after, 0, w.first);
    Real x = cells.draw(gain.cell, w.first);
    if (costs.are_drawn) {
      Pick cost = Pick::of(costs.tilted, w.second);
      if (is_stop_loss) cost.replace(is_past, costs.plain, 0, w.second);
      const Real y = costs.cells.draw(cost.cell, w.second);
      x -= y, walk.spent += y, walk.log_weight += cost.log_weight;
    }
    const Mask is_late = walk.spent > costs.budget;
    walk.sum += x, walk.log_weight += gain.log_weight;
    walk.members += indicator(!is_past && gain.cell >= first_in_band && step < forced_step.span);
    walk.peak = is_late ? walk.peak : larger(walk.sum, walk.peak);
    const Mask crossed = walk.peak > threshold, too_soon = crossed && to_real(step) < walk.forced;
    walk.log_weight = too_soon ? minus_infinity() : walk.log_weight;
    return (is_stop_loss ? too_soon : crossed) || is_late || step + 1 >= horizon;
  }

  DEVICE Real value(const State& walk) const {
    const Real log_value = walk.log_weight + (is_stop_loss ? log(larger(walk.peak - threshold, real(0.0))) : real(0.0));
    return walk.peak > threshold ? exp(log_value) / larger(walk.members, real(1.0)) : real(0.0);
  }
};
}  // namespace banded_walk
