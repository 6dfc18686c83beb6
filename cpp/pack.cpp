// Single passes over a user's arrays: packing them in blocks, and scanning them.
#include "parallel.hpp"
#include "simd.hpp"

namespace hyvar {

template <class T>
void pack(const double* source, Index count, Index nodes, const std::int64_t* order, bool centre, double scale,
          T* packed, Index rows, Index first, Team team) {
  constexpr Index kRun = 8 * kBlock;
  Loop(ceil_div(nodes, kRun), 8.0 * kRun * count, team).run([&](Loop::Share& share) {
    Buffer buffer(count * kRun);
    double* values = buffer.data();
    for (Index run; share.next(run);) {
      const Index start = run * kRun, width = std::min(kRun, nodes - start);
      for (Index r = 0; r < count; ++r) {
        const double* from = source + r * nodes;
        double* to = values + r * kRun;
        if (order)
          for (Index i = 0; i < width; ++i) to[i] = from[order[start + i]];
        else
          std::copy_n(from + start, width, to);
        std::fill(to + width, to + kRun, 0.0);
      }
      for (Index at = 0; at < width; at += kBlock) {
        // Differences from the first row are exactly zero where all rows agree.
        double anchor[kBlock] = {}, mean[kBlock] = {};
        if (centre && count) {
          std::copy_n(values + at, kBlock, anchor);
          for (Index r = 0; r < count; ++r)
            for (Index i = 0; i < kBlock; ++i) mean[i] += values[r * kRun + at + i] - anchor[i];
          for (double& m : mean) m /= count;
        }
        T* to = packed + ((start + at) / kBlock * rows + first) * kBlock;
        for (Index r = 0; r < count; ++r) {
          for (Index i = 0; i < kBlock; ++i) {
            const double x = scale * (values[r * kRun + at + i] - anchor[i] - mean[i]);
            to[r * kBlock + i] = static_cast<T>(x == x ? x : 0.0);
          }
        }
      }
    }
  });
}

template <class T>
void row_sums(const T* values, Index rows, Index columns, double* sums, Team team) {
  constexpr Index kRun = 1 << 16, kStreams = 4;
  const Index runs = ceil_div(columns, kRun);
  std::vector<double> partial(rows * runs);
  Loop(rows * runs, 2.0 * std::min(columns, kRun), team).each([&](Index item) {
    const Index start = item % runs * kRun, count = std::min(kRun, columns - start);
    const T* from = values + item / runs * columns + start;
    // Several streams at once keep more reads in flight than one does.
    const Index length = count / (kStreams * kWidth) * kWidth;
    Vec total[kStreams] = {splat(0), splat(0), splat(0), splat(0)};
    for (Index i = 0; i < length; i += kWidth)
      for (Index s = 0; s < kStreams; ++s) total[s] = total[s] + load(from + s * length + i);
    double result = sum(total[0] + total[1] + total[2] + total[3]);
    for (Index i = kStreams * length; i < count; ++i) result += from[i];
    partial[item] = result;
  });
  std::fill_n(sums, rows, 0.0);
  for (Index item = 0; item < rows * runs; ++item) sums[item / runs] += partial[item];
}

template void pack(const double*, Index, Index, const std::int64_t*, bool, double, double*, Index, Index, Team);
template void pack(const double*, Index, Index, const std::int64_t*, bool, double, float*, Index, Index, Team);
template void row_sums(const double*, Index, Index, double*, Team);
template void row_sums(const float*, Index, Index, double*, Team);

}  // namespace hyvar
