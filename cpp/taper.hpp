// Correlation as a function of distance, a vector at a time.
#pragma once

#include <cstring>
#include <limits>

#include "simd.hpp"

namespace hyvar {

// The distance beyond which a taper is zero.
inline double reach(const Taper& taper) {
  const bool compact = taper.shape == Shape::kGaspariCohn || taper.shape == Shape::kCosine;
  return compact ? taper.scale : std::numeric_limits<double>::infinity();
}

// 2^-t for t in [0, 1000], or up to 120 in single precision. It takes half the arithmetic of Eigen's exp, which guards
// the whole range.
template <class R>
HYVAR_INLINE Simd<R> halved(Simd<R> t) {
  constexpr bool kSingle = std::is_same_v<R, float>;
  // The series of 2^r, economised with Chebyshev's polynomials for r in [-1/2, 1/2].
  constexpr double kSeries[] = {7.0725862145606216e-09,
                                1.020590594966105e-07,
                                1.3215442586429446e-06,
                                1.5252672922171308e-05,
                                0.00015403530441738847,
                                0.001333355820079878,
                                0.009618129107606887,
                                0.05550410866465165,
                                0.24022650695910097,
                                0.6931471805599462,
                                1.0};
  // Taking t from this rounds it to an integer, and leaves the exponent of that power of two in the lowest bits.
  const Simd<R> shift = splat_as<R>(kSingle ? 12582912.0 + 127 : 6755399441055744.0 + 1023);
  const Simd<R> shifted = shift - t, r = (shift - shifted) - t;
  Simd<R> series = splat_as<R>(kSeries[kSingle ? 4 : 0]), scale;
  HYVAR_UNROLL
  for (int k = kSingle ? 5 : 1; k < 11; ++k) series = madd(series, r, splat_as<R>(kSeries[k]));
  std::conditional_t<kSingle, std::uint32_t, std::uint64_t> bits[Simd<R>::kLanes];
  std::memcpy(bits, &shifted, sizeof bits);
  for (auto& own : bits) own <<= std::numeric_limits<R>::digits - 1;
  std::memcpy(&scale, bits, sizeof bits);
  return series * scale;
}

// Calls scale_by(f), where f is the taper as a function of a vector of squared distances.
template <class R = double, class F>
HYVAR_INLINE void with_taper(const Taper& taper, F scale_by) {
  using Vec = Simd<R>;
  const auto splat = [](double x) { return splat_as(static_cast<R>(x)); };
  const Vec one = splat(1), two = splat(2), inverse = splat(1 / taper.scale);
  switch (taper.shape) {
    case Shape::kOne:
      return;
    case Shape::kGaspariCohn:
      return scale_by([=](Vec s) {
        const Vec z = min(sqrt(s) * (two * inverse), two), rest = (two - z) * (two - z);
        const Vec cubic = madd(madd(madd(splat(-0.25), z, splat(0.5)), z, splat(0.625)), z, splat(-5.0 / 3));
        // The outer piece is factored, since its expanded form cancels near the cutoff.
        const Vec outer = rest * rest * madd(z, z + two, splat(-0.5)) / (splat(12) * max(z, one));
        return if_less(z, one, madd(cubic, z * z, one), outer);
      });
    case Shape::kCosine:
      return scale_by([=](Vec s) {
        const Vec u = max(sqrt(s) * (two * inverse) - one, splat(0));
        return if_less(u, one, madd(splat(0.5), cos_pi(min(u, one)), splat(0.5)), splat(0));
      });
    case Shape::kInverseQuadratic:
      return scale_by([=](Vec s) { return one / madd(s * inverse, inverse, one); });
    case Shape::kAutoRegressive: {
      // With t = z / log 2, exp(-z) is 2^-t.
      constexpr double kLog2 = 0.693147180559945309417;
      const Vec rate = splat(1 / (taper.scale * kLog2));
      const auto times_decay = [&](auto polynomial) {
        scale_by([=](Vec s) {
          // Stopping here keeps the polynomial finite and the exponential clear of subnormals.
          const Vec limit = splat((std::is_same_v<R, float> ? 24 : 600) / kLog2), t = min(sqrt(s) * rate, limit);
          return if_less(t, limit, polynomial(t) * halved(t), splat(0));
        });
      };
      const std::vector<double>& terms = taper.polynomial;
      if (terms.size() == 1 || terms.size() == 2) {
        const Vec slope = splat(terms.size() == 2 ? terms[0] * kLog2 : 0), constant = splat(terms.back());
        return times_decay([=](Vec t) { return madd(slope, t, constant); });
      }
      return times_decay([&](Vec t) {
        Vec total = splat(0);
        for (const double c : terms) total = madd(total, t * splat(kLog2), splat(c));
        return total;
      });
    }
  }
}

// row[:kBlock] *= taper(sqrt(squared[:kBlock])).
HYVAR_INLINE void apply_taper(const Taper& taper, const double* squared, double* row) {
  with_taper(taper, [&](auto function) {
    for (Index i = 0; i < kBlock; i += kWidth) store(row + i, load(row + i) * function(load(squared + i)));
  });
}

}  // namespace hyvar
