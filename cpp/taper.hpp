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

// exp(-z) for z in [0, 700]. It is several times quicker than Eigen's, which divides and guards the whole range.
HYVAR_INLINE Vec decay(Vec z) {
  // Adding this rounds to an integer n, and leaves the exponent of 2^n in the lowest bits.
  const Vec shift = splat(6755399441055744.0 + 1023), shifted = madd(z, splat(-1.4426950408889634), shift);
  const Vec n = shifted - shift;
  const Vec r = madd(n, splat(-1.90821492927058770002e-10), madd(n, splat(-6.93147180369123816490e-01), splat(0) - z));
  double coefficient = 1 / 479001600.0;  // 1 / 12!
  Vec series = splat(coefficient);
  HYVAR_UNROLL
  for (int power = 12; power > 0; --power) series = madd(series, r, splat(coefficient *= power));
  std::uint64_t bits[kWidth];
  std::memcpy(bits, &shifted, sizeof bits);
  for (std::uint64_t& own : bits) own <<= 52;
  Vec scale;
  std::memcpy(&scale, bits, sizeof bits);
  return series * scale;
}

// Calls scale_by(f), where f is the taper as a function of a vector of squared distances.
template <class F>
HYVAR_INLINE void with_taper(const Taper& taper, F scale_by) {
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
      const auto times_decay = [&](auto polynomial) {
        scale_by([=](Vec s) {
          // Stopping at 600 keeps the polynomial finite and the exponential clear of subnormals.
          const Vec limit = splat(600), z = min(sqrt(s) * inverse, limit);
          return if_less(z, limit, polynomial(z) * decay(z), splat(0));
        });
      };
      const std::vector<double>& terms = taper.polynomial;
      if (terms.size() == 1 || terms.size() == 2) {
        const Vec slope = splat(terms.size() == 2 ? terms[0] : 0), constant = splat(terms.back());
        return times_decay([=](Vec z) { return madd(slope, z, constant); });
      }
      return times_decay([&](Vec z) {
        Vec total = splat(0);
        for (const double c : terms) total = madd(total, z, splat(c));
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
