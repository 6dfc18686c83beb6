// Ensemble members from a model's history, with a counter-based normal generator.
#include "parallel.hpp"
#include "simd.hpp"

namespace hyvar {
namespace {

constexpr Index kRun = 1024;

// Output `counter` of SplitMix64 (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators").
HYVAR_INLINE std::uint64_t split_mix(std::uint64_t key, std::uint64_t counter) {
  std::uint64_t z = key + (counter + 1) * 0x9E3779B97F4A7C15u;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
  return z ^ (z >> 31);
}

// Weighted sums of (row - anchor) and, if asked, its square. Several rows at once keep more reads in flight.
template <int Rows, bool Squares, class T>
void add_rows(const T* rows, Index stride, const double* weights, const T* anchor, Index count,
              double* __restrict first, double* __restrict second) {
  for (Index i = 0; i < count; ++i) {
    double a = 0, b = 0;
    for (int r = 0; r < Rows; ++r) {
      const double d = double{rows[r * stride + i]} - anchor[i];
      a += weights[r] * d;
      b += weights[r] * d * d;
    }
    first[i] += a;
    if (Squares) second[i] += b;
  }
}

template <bool Squares, class T>
void add_group(const T* rows, Index size, Index stride, const double* weights, Index count, double* first,
               double* second) {
  Index t = 1;
  for (; t + 4 <= size; t += 4)
    add_rows<4, Squares>(rows + t * stride, stride, weights + t, rows, count, first, second);
  if (size - t == 3) add_rows<3, Squares>(rows + t * stride, stride, weights + t, rows, count, first, second);
  if (size - t == 2) add_rows<2, Squares>(rows + t * stride, stride, weights + t, rows, count, first, second);
  if (size - t == 1) add_rows<1, Squares>(rows + t * stride, stride, weights + t, rows, count, first, second);
}

// Box-Muller on the two halves of one 64-bit draw.
void fill_normals(std::uint64_t key, const std::int64_t* ids, Index count, double* out) {
  constexpr Index kBatch = 128;
  for (Index start = 0; start < count; start += kBatch) {
    const Index width = std::min(kBatch, count - start);
    std::int32_t high[kBatch] = {}, low[kBatch] = {};
    for (Index i = 0; i < width; ++i) {
      const std::uint64_t bits = split_mix(key, static_cast<std::uint64_t>(ids[start + i]));
      high[i] = static_cast<std::int32_t>(bits >> 33);
      low[i] = static_cast<std::int32_t>(bits & 0x7FFFFFFF);
    }
    alignas(64) double u[kBatch], v[kBatch];
    for (Index i = 0; i < kBatch; ++i) u[i] = (high[i] + 0.5) * 0x1p-31, v[i] = (low[i] + 0.5) * 0x1p-31;
    for (Index i = 0; i < kBatch; i += kWidth) store(u + i, splat(-2) * log(load(u + i)));
    for (Index i = 0; i < kBatch; i += kWidth) store(u + i, sqrt(load(u + i)) * cos_pi(load(v + i)));
    std::copy_n(u, width, out + start);
  }
}

}  // namespace

void normals(std::uint64_t key, const std::int64_t* ids, Index count, double* out, Team team) {
  Loop(ceil_div(count, kRun), 80.0 * kRun, team).each([=](Index run) {
    fill_normals(key, ids + run * kRun, std::min(kRun, count - run * kRun), out + run * kRun);
  });
}

template <class T>
void sample(const T* history, Index nodes, const std::int64_t* bounds, Index members, const double* weights,
            const std::uint64_t* keys, const std::int64_t* ids, double* out, Team team) {
  const Index runs = ceil_div(nodes, kRun);
  const double work = std::min(kRun, nodes) * (4.0 * bounds[members] / members + (keys ? 80 : 0));
  Loop(members * runs, work, team).each([&](Index item) {
    const Index j = item / runs, start = item % runs * kRun, count = std::min(kRun, nodes - start);
    const T* rows = history + bounds[j] * nodes + start;
    double* member = out + j * nodes + start;
    alignas(64) double first[kRun] = {}, second[kRun], noise[kRun];
    if (keys) {
      std::fill_n(second, kRun, 0.0);
      add_group<true>(rows, bounds[j + 1] - bounds[j], nodes, weights + bounds[j], count, first, second);
      fill_normals(keys[j], ids + start, count, noise);
      for (Index i = 0; i < count; i += kWidth) {
        const Vec mean = load(first + i), spread = sqrt(max(load(second + i) - mean * mean, splat(0)));
        store(first + i, madd(spread, load_within(noise, i, count), mean));
      }
    } else {
      add_group<false>(rows, bounds[j + 1] - bounds[j], nodes, weights + bounds[j], count, first, second);
    }
    for (Index i = 0; i < count; ++i) member[i] = rows[i] + first[i];
  });
}

template void sample(const double*, Index, const std::int64_t*, Index, const double*, const std::uint64_t*,
                     const std::int64_t*, double*, Team);
template void sample(const float*, Index, const std::int64_t*, Index, const double*, const std::uint64_t*,
                     const std::int64_t*, double*, Team);

}  // namespace hyvar
