// Sums of random plane waves, which are draws from a covariance that is a function of distance.
// A node's value depends only on its own position and features, and so not on how nodes are divided.
#include "parallel.hpp"
#include "tile.hpp"

namespace hyvar {
namespace {

constexpr Index kWaves = 64;  // held at once, in the first-level cache

// cos(2 pi t), where t counts turns. The polynomial interpolates it at Chebyshev points, to rounding.
HYVAR_INLINE Vec cos_turns(Vec t) {
  constexpr double kSeries[] = {0.003359676254891574,
                                -0.03613799133425832,
                                0.2819245703565778,
                                -1.7143738447256551,
                                7.903534122041613,
                                -26.426256590531025,
                                60.24464136156249,
                                -85.45681720637177,
                                64.93939402266314,
                                -19.739208802178684,
                                1.0};
  // Adding this number rounds to a whole one. The limit matters only where t has no fraction left.
  const Vec rounder = splat(0x1.8p52), rest = t - ((t + rounder) - rounder), square = min(rest * rest, splat(0.25));
  Vec series = splat(kSeries[0]);
  HYVAR_UNROLL
  for (int k = 1; k < 11; ++k) series = madd(series, square, splat(kSeries[k]));
  return series;
}

// total += one draw's sum over some waves, on one block.
template <class T>
void add_waves(const double* positions, const T* features, Index rows, const double* turns, const double* amplitudes,
               Index count, double* total) {
  alignas(64) double cosines[kWaves * kBlock];
  for (Index w = 0; w < count; ++w, turns += 5) {
    HYVAR_UNROLL_4
    for (Index i = 0; i < kBlock; i += kWidth) {
      Vec t = splat(turns[4]);
      for (int axis = 0; axis < 4; ++axis) t = madd(load(positions + axis * kBlock + i), splat(turns[axis]), t);
      store(cosines + w * kBlock + i, cos_turns(t));
    }
  }
  in_groups<kShortRows>(rows, [&](auto height, Index j) {
    for (Index i = 0; i < kBlock; i += kSpan) {
      Tile<height, 4> tile;
      tile.clear();
      tile.add_product([=](int r, Index w) { return amplitudes[w * rows + j + r]; }, cosines + i, kBlock, count);
      tile.each([&](Vec& x, int r, int at) {
        store(total + i + at, madd(x, load(features + (j + r) * kBlock + i + at), load(total + i + at)));
      });
    }
  });
}

}  // namespace

template <class T>
void waves(const Waves<T>& job, Team team) {
  const Index nodes = job.positions.nodes, blocks = job.positions.blocks(), rows = job.features.rows;
  // Draws are the outer loop, so that one draw's amplitudes and results stay in cache.
  Loop(job.draws * blocks, 1.0 * kBlock * job.count * (rows + 20), team).each([&](Index item) {
    const Index k = item / blocks, b = item % blocks, first = b * kBlock;
    alignas(64) double total[kBlock] = {};
    for (Index w = k * job.count, end = w + job.count; w < end; w += kWaves)
      add_waves(job.positions.block(b), job.features.block(b), rows, job.turns + 5 * w, job.amplitudes + rows * w,
                std::min(kWaves, end - w), total);
    for (Index i = 0; i < std::min(kBlock, nodes - first); ++i)
      job.out[k * nodes + (job.order ? job.order[first + i] : first + i)] = total[i];
  });
}

template void waves(const Waves<double>&, Team);
template void waves(const Waves<float>&, Team);

}  // namespace hyvar
