// The input of a contraction, computed as it is needed so that no (steps, nodes) temporary exists.
#pragma once

#include "simd.hpp"

namespace hyvar {

// Writes precision * z for `count` nodes of one step, and returns terms that add up to |z|^2.
template <class T, class R>
HYVAR_INLINE Simd<R> weigh(const Contraction<T, R>& job, Index step, Index first, Index count, R* out) {
  const Index left = job.factors.nodes - first, at = step * job.factors.nodes + first;
  const R* values = job.values + at;
  const R* background = job.background ? job.background + at : nullptr;
  const R* precision = job.precision ? job.precision + first : nullptr;
  Simd<R> squares = splat_as<R>(0);
  const auto sweep = [&](auto read) {
    for (Index i = 0; i < count; i += Simd<R>::kLanes) {
      Simd<R> z = background ? read(values, i) - read(background, i) : read(values, i), weighted = z;
      if (precision) {
        z = read(precision, i) * nan_to_zero(z);
        weighted = read(precision, i) * z;
      }
      squares = squares + z * z;
      store(out + i, weighted);
    }
  };
  if (count <= left)
    sweep([](const R* from, Index i) { return load_as<R>(from + i); });
  else
    sweep([=](const R* from, Index i) { return load_within(from, i, left); });
  return squares;
}

}  // namespace hyvar
