// Correlation as a function of distance, a vector at a time.
#pragma once

#include <limits>

#include "simd.hpp"

namespace hyvar {

// The distance beyond which a taper is zero.
inline double reach(const Taper& taper) {
  const bool compact = taper.shape == Shape::kGaspariCohn || taper.shape == Shape::kCosine;
  return compact ? taper.scale : std::numeric_limits<double>::infinity();
}

// row[:kBlock] *= taper(sqrt(squared[:kBlock])).
HYVAR_INLINE void apply_taper(const Taper& taper, const double* squared, double* row) {
  const Vec one = splat(1), two = splat(2), inverse = splat(1 / taper.scale);
  const auto scale_by = [&](auto function) {
    for (Index i = 0; i < kBlock; i += kWidth) store(row + i, load(row + i) * function(load(squared + i)));
  };
  switch (taper.shape) {
    case Shape::kOne:
      return;
    case Shape::kGaspariCohn:
      return scale_by([&](Vec s) {
        const Vec z = min(sqrt(s) * (two * inverse), two), rest = (two - z) * (two - z);
        const Vec cubic = madd(madd(madd(splat(-0.25), z, splat(0.5)), z, splat(0.625)), z, splat(-5.0 / 3));
        // The outer piece is factored, since its expanded form cancels near the cutoff.
        const Vec outer = rest * rest * madd(z, z + two, splat(-0.5)) / (splat(12) * max(z, one));
        return if_less(z, one, madd(cubic, z * z, one), outer);
      });
    case Shape::kCosine:
      return scale_by([&](Vec s) {
        const Vec u = max(sqrt(s) * (two * inverse) - one, splat(0));
        return if_less(u, one, madd(splat(0.5), cos_pi(min(u, one)), splat(0.5)), splat(0));
      });
    case Shape::kInverseQuadratic:
      return scale_by([&](Vec s) { return one / madd(s * inverse, inverse, one); });
    case Shape::kAutoRegressive:
      return scale_by([&](Vec s) {
        // Stopping at 600 keeps the polynomial finite and the exponential clear of subnormals.
        const Vec limit = splat(600), z = min(sqrt(s) * inverse, limit);
        Vec polynomial = splat(0);
        for (const double c : taper.polynomial) polynomial = madd(polynomial, z, splat(c));
        return if_less(z, limit, polynomial * exp(splat(0) - z), splat(0));
      });
  }
}

}  // namespace hyvar
