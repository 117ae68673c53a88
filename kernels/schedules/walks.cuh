// Runs replicates step by step, one to a lane. A kernel K gives:
//   State start(Stream)                    State is a struct of Reals
//   Mask step(State&, Stream, Int step)    true when the replicate is over
//   Real value(State)
//
// A lane that finishes takes the next replicate. When the budget runs out the lanes save their
// state, and the next round goes on from there, so no walk is ever cut short. The range is done
// when every lane that takes part has drawn a ticket past its end.
struct Walks {
  static constexpr int kSavedWords = 8, kTeamsPerProcessor = 2;

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double*) {
    using State = typename K::State;
    static_assert(Fields<State>::kCount + 2 <= kSavedWords, "the state is too large to save");
    double* saved = launch.saved + ((int64)launch.team() * team_warps() + team_warp()) * kWarp * kSavedWords;
    Int index, step = integer(0);
    State state;
    if (launch.round == 0) {
      const Mask takes_part = lane() < launch.warp_share;
      index = take_ticket(launch.tickets, integer(0), takes_part);
      index = takes_part ? index : integer(launch.count);
      state = k.start(launch.stream(index));
    } else {
      index = to_int(load(saved)), step = to_int(load(saved + kWarp));
      state = load_fields<State>(saved + 2 * kWarp, kWarp);
    }
    for (int64 spent = 0; spent < launch.budget && any(index < launch.count); ++spent) {
      const Mask over = k.step(state, launch.stream(index), step);
      step += 1;
      if (!any(over)) continue;
      const Mask finished = over && index < launch.count;
      Output{launch, (Small)index, finished}.put(0, k.value(state));
      const Int next = take_ticket(launch.tickets, integer(0), finished);
      index = finished ? next : index;
      step = over ? integer(0) : step;
      state = select(over, k.start(launch.stream(index)), state);
    }
    store(saved, to_real(index));
    store(saved + kWarp, to_real(step));
    store_fields(saved + 2 * kWarp, kWarp, state);
  }
};
