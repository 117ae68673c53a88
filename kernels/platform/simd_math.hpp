// exp and log on SIMD registers, to within two units in the last place. CUDA has its own.
constexpr double kLn2High = 0x1.62e42fee00000p-1, kLn2Low = 0x1.a39ef35793c76p-33;
constexpr double kRounder = 0x1.8p52;  // adding it leaves the nearest integer in the low bits

// Results too small for a normal double are 0: subnormal arithmetic is a hundred times slower.
DEVICE Real exp(Real x) {
  const Real bounded = x < -708.0 ? real(-708.0) : x;
  const Real shifted = bounded * 1.4426950408889634 + kRounder, k = shifted - kRounder;
  const Real r = (bounded - k * kLn2High) - k * kLn2Low, r2 = r * r, r4 = r2 * r2;
  const Real a = (1 / 2.0 + r * (1 / 6.0)) + r2 * (1 / 24.0 + r * (1 / 120.0));
  const Real b = (1 / 720.0 + r * (1 / 5040.0)) + r2 * (1 / 40320.0 + r * (1 / 362880.0));
  const Real c = (1 / 3628800.0 + r * (1 / 39916800.0)) + r2 * (1 / 479001600.0 + r * (1 / 6227020800.0));
  const Real series = 1.0 + (r + r2 * (a + r4 * (b + r4 * c)));
  const Real result = series * from_bits((bits_of(shifted) + 1023) << 52);
  return x < -708.0 ? real(0.0) : x > 709.0 ? real(__builtin_inf()) : result;
}

// For x >= 0. Subnormal arguments count as 0.
DEVICE Real log(Real x) {
  // x = 2^k m with m within a factor sqrt(2) of 1, and log m = 2 atanh((m - 1) / (m + 1)).
  const Word exponent = (bits_of(x) + (0x3ff0000000000000ull - 0x3fe6a09e667f3bcdull)) >> 52;
  const Real k = from_bits(exponent | bits_of(real(kRounder))) - (kRounder + 1023.0);
  const Real f = from_bits(bits_of(x) - ((exponent - 1023) << 52)) - 1.0;
  const Real s = f / (2.0 + f), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
  const Real a = (2 / 3.0 + s2 * (2 / 5.0)) + s4 * (2 / 7.0 + s2 * (2 / 9.0));
  const Real b = (2 / 11.0 + s2 * (2 / 13.0)) + s4 * (2 / 15.0 + s2 * (2 / 17.0));
  const Real series = s2 * (a + s8 * (b + s8 * (2 / 19.0 + s2 * (2 / 21.0))));
  const Real result = k * kLn2High + (f - (s * (f - series) - k * kLn2Low));
  return x < 0x1p-1022 ? real(-__builtin_inf()) : x < __builtin_inf() ? result : x;
}
