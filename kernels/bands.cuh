// What the kernels of `banded` share.

// The law cut off above the band, and tilted.
struct BelowCut {
  Cells cells;
  Choice choice;

  static constexpr bool kIsSingle = false;

  struct Draw {
    Real x, log_weight;
    Small cell;
  };

  template <int N> DEVICE void draw(const Word (&w)[N], Draw (&draws)[N]) const {
    Small cell[N];
    Real x[N];
    UNROLL for (int i = 0; i < N; ++i) cell[i] = choice.pick(w[i]);
    cells.draw(cell, w, x);
    UNROLL for (int i = 0; i < N; ++i) draws[i] = {x[i], gather(choice.log_weights, cell[i]), cell[i]};
  }
};

struct BandTotals {
  Real sum, order, log_weight, members;  // `order` is that of the largest term, and `members` counts those in the band

  DEVICE static BandTotals none() { return {real(0.0), real(0.0), real(0.0), real(0.0)}; }
  DEVICE static BandTotals of(const BelowCut::Draw& d, Word w, int first_in_band) {
    return {d.x, Cells::order(d.cell, w), d.log_weight, indicator(d.cell >= first_in_band)};
  }
  DEVICE void merge(const BandTotals& other) {
    sum += other.sum, order = larger(other.order, order);
    log_weight += other.log_weight, members += other.members;
  }
};
