// Runs replicates of a portfolio. A warp takes its lanes through the lines together, so that all read one line's
// tables at a time. A kernel K gives:
//   replicates(Output, Shelves)            runs those of the output's lanes, with `fold` for each line
struct Lines {
  static constexpr int kTeamsPerProcessor = kSumTeams, kKeptWords = 6;

  struct Shelves {
    double line[Folds::kTotalWords * kShelfLanes];
    double kept[kKeptWords][kShelfLanes];  // the kernel's own, from line to line

    DEVICE Shelf<Real> operator[](int i) { return {kept[i]}; }
  };

  // Merges `increments` of a line, which is a source for `Folds`.
  template <class L>
  DEVICE static typename L::Totals fold(const L& line, int number, const Output& output, Int increments,
                                        Shelves& shelves) {
    const Shelf<typename L::Totals> shelf = {shelves.line};
    Folds::of_warp(line, output, (Small)(output.live ? increments : integer(0)), shelf, number);
    if (output.launch.saves_slices()) Folds::save_slice(output, number, shelf.get());
    return shelf.get();
  }

  template <class K> DEVICE static void run(const K& k, const Launch& launch, double* shared) {
    for_each_output(launch, [&](const Output& output) { k.replicates(output, *reinterpret_cast<Shelves*>(shared)); });
  }
};
