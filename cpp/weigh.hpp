// The input of a contraction, computed as it is needed so that no (steps, nodes) temporary exists.
#pragma once

#include "simd.hpp"

namespace hyvar {

// Writes precision * z for `count` nodes of one step, and returns terms that add up to |z|^2.
template <class T>
HYVAR_INLINE Vec weigh(const Contraction<T>& job, Index step, Index first, Index count, double* out) {
  const Index left = job.factors.nodes - first, at = step * job.factors.nodes + first;
  const double* values = job.values + at;
  const double* background = job.background ? job.background + at : nullptr;
  const double* precision = job.precision ? job.precision + first : nullptr;
  Vec squares = splat(0);
  const auto sweep = [&](auto read) {
    for (Index i = 0; i < count; i += kWidth) {
      Vec z = background ? read(values, i) - read(background, i) : read(values, i), weighted = z;
      if (precision) {
        z = read(precision, i) * nan_to_zero(z);
        weighted = read(precision, i) * z;
      }
      squares = squares + z * z;
      store(out + i, weighted);
    }
  };
  if (count <= left)
    sweep([](const double* from, Index i) { return load(from + i); });
  else
    sweep([=](const double* from, Index i) { return load_within(from, i, left); });
  return squares;
}

}  // namespace hyvar
