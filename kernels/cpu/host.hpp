// The loops that set-up spends its time in. Each mirrors the Python function of its name, which is marked `@native`.
namespace host {
// Up to a register's worth from `values`, with `filler` past the `size` that there are.
DEVICE Real load_some(const double* values, int64 size, double filler) {
  if (size >= kWarp) return load(values);
  Real x = real(filler);
  for (int i = 0; i < size; ++i) x[i] = values[i];
  return x;
}

template <class Function> DEVICE void map(const double* in, double* out, int64 size, Function function) {
  for (int64 i = 0; i < size; i += kWarp) {
    const Real y = function(load_some(in + i, size - i, in[i]));
    if (size - i >= kWarp)
      store(out + i, y);
    else
      scatter(out + i, lane(), y, lane() < size - i);
  }
}

COLD Real side_log_density(const Side& side, Real y) {
  const Piecewise::Place place = side.tail.locate(side.axis.coordinate(y));
  const Real hazard = larger(polynomial(side.hazards, place.row, place.offset), real(0.0)) * side.axis.stretch(y);
  const Mask is_tiny = hazard < 1e-290;  // `log` takes a subnormal for 0
  const Real logs = log(is_tiny ? hazard * 0x1p100 : hazard) - indicator(is_tiny) * (100 * (kLn2High + kLn2Low));
  return y < side.axis.end ? polynomial(side.tail.rows, place.row, place.offset) + logs : minus_infinity();
}

void of_table(TableFunction function, const void* words, const double* in, double* out, int64 size) {
  LawTable law;
  memcpy(&law, words, sizeof law);
  map(in, out, size, [&](Real x) {
    if (function == TableFunction::kLogTail) return law.smooth_log_tail(x);
    if (function == TableFunction::kUpperQuantile) return law.right.upper_quantile(law.left, x);
    const Mask above = x >= law.centre;
    const Real right = any(above) ? side_log_density(law.right, x) : x;
    return all(above) ? right : above ? right : side_log_density(law.left, -x);
  });
}

// The log of the sum of exp(logs + tilt x). With no x, that of exp(logs).
COLD double log_sum(const double* logs, const double* x, double tilt, int64 size) {
  const auto term = [&](int64 i) {
    const Real own = load_some(logs + i, size - i, -__builtin_inf());
    return x ? own + tilt * load_some(x + i, size - i, 0.0) : own;
  };
  Largest top = {real(-1e300)};
  for (int64 i = 0; i < size; i += kWarp) top.value = larger(term(i), top.value);
  top = warp_merge(top);
  Added<1> sum = {};
  for (int64 i = 0; i < size; i += kWarp) sum.at[0] += exp(term(i) - top.value);
  return (top.value + log(warp_merge(sum).at[0]))[0];
}

// A panel to a lane.
void interpolate(const double* points, const double* values, int64 panels, double* rows, double* errors) {
  constexpr int kNodes = 17, kFitted[8] = {0, 2, 5, 7, 9, 11, 14, 16};
  const auto worse = [](Real error, Real gap) { return is_nan(gap) ? gap : larger(larger(gap, -gap), error); };
  for (int64 first = 0; first < panels; first += kWarp) {
    const Mask live = first + lane() < panels;
    const Int panel = live ? first + lane() : integer(first), at = panel * kNodes;
    const Real start = gather(points, at), width = gather(points + kNodes - 1, at) - start, base = gather(values, at);
    Real t[kNodes], rise[kNodes], c[8], error = real(0.0), line_error = real(0.0), power = real(1.0);
    ROLLED for (int i = 0; i < kNodes; ++i) {
      t[i] = (gather(points + i, at) - start) / width, rise[i] = gather(values + i, at) - base;
    }
    for (int i = 0; i < 8; ++i) c[i] = rise[kFitted[i]];
    for (int k = 1; k < 8; ++k)
      for (int i = 7; i >= k; --i) c[i] = (c[i] - c[i - 1]) / (t[kFitted[i]] - t[kFitted[i - k]]);
    for (int k = 6; k > 0; --k)
      for (int i = k; i < 7; ++i) c[i] -= t[kFitted[k]] * c[i + 1];
    ROLLED for (int i = 0; i < kNodes; ++i) {
      Real fitted = c[7];
      for (int k = 6; k >= 0; --k) fitted = fitted * t[i] + c[k];
      error = worse(error, fitted - rise[i]), line_error = worse(line_error, rise[kNodes - 1] * t[i] - rise[i]);
    }
    const Mask straight = !(error < line_error) || width < 1e-30;
    ROLLED for (int k = 0; k < 8; ++k, power *= width) {
      const Real coefficient = (straight ? k == 1 ? rise[kNodes - 1] : real(0.0) : c[k]);
      scatter(rows + k, panel * 8, k == 0 ? base : straight && k > 1 ? real(0.0) : coefficient / power, live);
    }
    scatter(errors, panel, straight ? line_error : error, live);
  }
}

// `entries` holds each slot's quanta until the slot is filled.
void alias_table(const double* log_masses, const double* log_proposal, int64 items, int slot_bits, int bits,
                 uint64* entries, double* log_weights) {
  constexpr uint64 kNoise = 1 << 28;
  const int64 slots = 1ll << slot_bits, capacity = 1ll << (bits - slot_bits);
  const double whole = static_cast<double>(1ll << bits), log_total = log_sum(log_proposal, nullptr, 0.0, items);
  map(log_proposal, log_weights, items, [&](Real logs) { return exp(logs - log_total); });
  double total = 0.0;  // of what rounding has left of 1, which with large logarithms may be far from it
  for (int64 i = 0; i < items; ++i) total += log_weights[i];
  map(log_weights, log_weights, items,
      [&](Real share) { return from_bits((bits_of(share * (whole / total)) + kNoise / 2) & ~(kNoise - 1)); });
  int64 *quanta = reinterpret_cast<int64*>(entries), rest = 1ll << bits, most = 0;
  for (int64 i = 0; i < slots; ++i) {
    const double share = i < items ? log_weights[i] + 0.5 : 0.0;
    rest -= quanta[i] = share >= 1.0 ? static_cast<int64>(share) : i < items && log_masses[i] > -__builtin_inf();
    most = quanta[i] > quanta[most] ? i : most;
  }
  quanta[most] += rest;
  for (int64 i = 0; i < items; ++i) log_weights[i] = static_cast<double>(quanta[i] > 1 ? quanta[i] : 1) / whole;
  map(log_weights, log_weights, items, [](Real chance) { return log(chance); });
  for (int64 i = 0; i < items; ++i) log_weights[i] = log_masses[i] - log_weights[i];

  // Each short slot takes from the first full one that has some left. That one's overdraft goes to the next.
  const auto entry = [&](int64 threshold, int64 alias) { return (uint64)threshold << (64 - bits + slot_bits) | alias; };
  int64* const full = new int64[slots + 1];
  int64 fulls = 0, giver = 0, left;
  for (int64 i = 0; i < slots; ++i) full[fulls] = i, fulls += quanta[i] >= capacity;
  full[fulls] = -1, left = quanta[full[0]] - capacity;
  const auto next_giver = [&] {
    entries[full[giver]] = left < 0 ? entry(capacity + left, full[giver + 1]) : entry(0, full[giver]);
    if (++giver < fulls) left += quanta[full[giver]] - capacity;
  };
  for (int64 i = 0, skipped = 0; i < slots; ++i) {
    if (i == full[skipped] && ++skipped) continue;
    while (left <= 0) next_giver();
    left -= capacity - quanta[i], entries[i] = entry(quanta[i], full[giver]);
  }
  while (giver < fulls) next_giver();
  delete[] full;
}
}  // namespace host
