// Blanchet and Glynn, Algorithm 1. A step here is one attempt of the rejection sampler, so a
// rejection in one lane does not hold up the others. Mirrors gpurare/methods/blanchet_glynn/method.py.
namespace blanchet_glynn {
struct Envelope {
  double levels_per_log;
  int64 levels, layers;
  const double* totals;
  const double* bulk_heights;
  const double* cumulative;
  const double* log_tails;
  const double* heights;
};

// For a stop-loss, each replicate draws its first distance from the density proportional to v.
struct Starts {
  int64 are_drawn;
  LawTable law;
  double least_tail, most_tail, log_total;
};

struct Kernel {
  using Schedule = Walks;
  Sampler law;
  Axis axis;
  Piecewise log_v;          // of the coordinate on `axis`
  const double* log_ratio;  // log(w / v), on the same panels
  int64 first_far_row;      // from here on w is the tail's asymptote, and the walk ends
  LawTable ladder;          // the law whose tail is v, for the last step
  Envelope envelope;
  double shift;  // -a*
  double first_distance, first_log_v, first_log_w;
  Starts starts;

  struct State {
    Real distance, log_v, log_weight;
  };

  struct Proposal {
    Real x, height;
  };

  DEVICE State start(const Stream& stream) const {
    return starts.are_drawn ? drawn_start(stream) : State{real(first_distance), real(first_log_v), real(first_log_w)};
  }

  COLD State drawn_start(const Stream stream) const {
    const Real tail = starts.least_tail + (starts.most_tail - starts.least_tail) * uniform(stream.words(kCount).first);
    const Real distance = starts.law.right.upper_quantile(starts.law.left, log(tail));
    const Piecewise::Place place = log_v.locate(axis.coordinate(distance));
    return {distance, polynomial(log_v.rows, place.row, place.offset),
            starts.log_total + polynomial(log_ratio, place.row, place.offset)};
  }

  // A point under the layers that stand on the bulk: a large increment.
  COLD Proposal jump(Int level, Word place, const Stream stream, Int step) const {
    const Pair w = stream.words(kSpecial, step);
    const Real target = uniform(w.first);
    Int layer = level * envelope.layers;
    for (int64 span = envelope.layers / 2; span; span /= 2)
      layer += gather(envelope.cumulative, layer + (span - 1)) <= target ? integer(span) : integer(0);
    const Real top = gather(envelope.heights, layer + level), bottom = gather(envelope.heights, layer + level + 1);
    const Real log_tail = gather(envelope.log_tails, layer) + log(uniform(place));
    return {law.table.upper_quantile(log_tail), bottom + (top - bottom) * uniform(w.second)};
  }

  COLD Real last_log_v(Real distance) const { return ladder.smooth_log_tail(distance); }

  DEVICE Mask step(State& walk, const Stream& stream, Int step) const {
    const Int level = to_int(clamp(-walk.log_v * envelope.levels_per_log, 0.0, envelope.levels - 1.0));
    const Pair w = stream.words(kIncrements, step);
    Proposal proposal = {law.draw(w.first), uniform(w.second) * gather(envelope.totals, level)};
    const Mask jumps = proposal.height >= gather(envelope.bulk_heights, level);
    if (any(jumps)) proposal = select(jumps, jump(level, w.first, stream, step), proposal);

    const Real distance = walk.distance - proposal.x;
    const Mask crossed = distance < shift;
    const Piecewise::Place place = log_v.locate(axis.coordinate(distance));
    Real next_log_v = polynomial(log_v.rows, place.row, place.offset);
    if (any(crossed)) next_log_v = crossed ? last_log_v(distance) : next_log_v;
    const Real change = crossed ? -next_log_v : polynomial(log_ratio, place.row, place.offset);
    const Mask accepted = log(proposal.height) < next_log_v;
    walk = select(accepted, State{distance, next_log_v, walk.log_weight + change}, walk);
    return accepted && (crossed || place.row >= first_far_row);
  }

  DEVICE Real value(const State& walk) const { return exp(walk.log_weight); }
};
}  // namespace blanchet_glynn
