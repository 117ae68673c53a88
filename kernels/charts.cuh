// Smooth functions and copulas as tables. Each mirrors its namesake in gpurare/laws/device/chart.py.

// Polynomials on equal steps. Past either end it keeps its last value.
struct Chart {
  double start, per_step, last;
  const double* rows;

  // Turns v into its place within the row.
  DEVICE Row row_of(Real& v, Int first) const {
    const Real place = clamp((v - start) * per_step, -0.4999999, last + 0.4999999), rounded = place + 0x1.8p52;
    v = place - (rounded - 0x1.8p52);
    return Row((first + (Int)(bits_of(rounded) & 0xffffff)) << 3);
  }

  // Of the one among several such functions whose rows start at `first`.
  DEVICE Real at(Real v, Int first) const {
    const Row row = row_of(v, first);
    return polynomial_at(rows, row, v);
  }

  // In stages, so that a CPU has several look-ups in flight.
  template <int N> DEVICE void at_each(Real (&v)[N]) const {
    Row row[N];
    UNROLL for (int i = 0; i < N; ++i) row[i] = row_of(v[i], integer(0));
    UNROLL for (int i = 0; i < N; ++i) v[i] = polynomial_at(rows, row[i], v[i]);
  }

  DEVICE Real operator()(Real v) const { return at(v, integer(0)); }
};

// What a copula makes of a part's normal z and of the normal w that all parts share.
struct Mixing {
  enum Kind : int64 { kNormal = 0, kStudent = 1, kFrailty = 2, kWholeFrailty = 3 };

  int64 kind;
  Chart common, own;

  // The factor that stretches every z, or the log of the frailty.
  DEVICE Real of_common(Real w) const {
    if (kind == kNormal) return real(0.0);
    const Real v = common(w);
    if (kind == kStudent) return exp(smaller(v, real(600.0)));
    if (kind == kFrailty) return v;
    const Real k = exp(clamp(v, -1.0, 30.0)), nearest = (k + 0x1p52) - 0x1p52;
    return v < 30.0 ? log(nearest < k ? nearest + 1.0 : nearest) : v;
  }

  // A variable of one known law for every part, which rises with the part's uniform.
  DEVICE Real coordinate(Real z, Real mixed) const {
    if (kind == kNormal) return z;
    if (kind != kStudent) return own(z) + mixed;
    const Real size = log(1.0 + (z < 0.0 ? -z : z) * mixed);
    return z < 0.0 ? -size : size;
  }
};
