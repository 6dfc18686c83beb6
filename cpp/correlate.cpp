// Products with a tapered covariance between sources and nodes, computed block by block and never stored.
// A source that cannot reach a block's bounding box is skipped, so nodes should be sorted in space.
#include "parallel.hpp"
#include "taper.hpp"
#include "tile.hpp"

namespace hyvar {
namespace {

constexpr Index kSources = 96;  // rows of C held at once

template <class T>
Index find_within_reach(const Correlation<T>& job, Index b, Index* found) {
  const Index count = std::min(kBlock, job.positions.nodes - b * kBlock);
  double low[4], high[4];
  for (int axis = 0; axis < 4; ++axis) {
    const double* row = job.positions.block(b) + axis * kBlock;
    const auto [least, most] = std::minmax_element(row, row + count);
    low[axis] = *least, high[axis] = *most;
  }
  const double across = reach(job.horizontal), up = reach(job.vertical);
  Index total = 0;
  for (Index s = 0; s < job.sources; ++s) {
    const double* at = job.source_positions + 4 * s;
    double gap[4];
    for (int axis = 0; axis < 4; ++axis) gap[axis] = at[axis] - std::min(std::max(at[axis], low[axis]), high[axis]);
    found[total] = s;
    total += (gap[0] * gap[0] + gap[1] * gap[1] + gap[2] * gap[2] <= across * across) & (std::abs(gap[3]) <= up);
  }
  return total;
}

// rows[s] = C[sources[s], block b].
template <class T>
void fill_rows(const Correlation<T>& job, Index b, const Index* sources, Index count, double* rows) {
  const Index features = job.features.rows;
  if (features == 0) {
    std::fill_n(rows, count * kBlock, 1.0);
  } else {
    in_groups<kShortRows>(count, [&](auto height, Index s) {
      const double* theirs[height];
      for (int r = 0; r < height; ++r) theirs[r] = job.source_features + sources[s + r] * features;
      for (Index i = 0; i < kBlock; i += kSpan) {
        Tile<height, 4> tile;
        tile.clear();
        tile.add_product([&](int r, Index j) { return theirs[r][j]; }, job.features.block(b) + i, kBlock, features);
        tile.write(rows + s * kBlock + i, kBlock);
      }
    });
  }
  const double* nodes = job.positions.block(b);
  const auto taper_along = [&](const Taper& taper, auto first, auto last) {
    if (taper.shape == Shape::kOne) return;
    for (Index s = 0; s < count; ++s) {
      const double* at = job.source_positions + 4 * sources[s];
      alignas(64) double squared[kBlock];
      for (Index i = 0; i < kBlock; i += kWidth) {
        Vec total = splat(0);
        for (int axis = first; axis <= last; ++axis) {
          const Vec gap = load(nodes + axis * kBlock + i) - splat(at[axis]);
          total = madd(gap, gap, total);
        }
        store(squared + i, total);
      }
      apply_taper(taper, squared, rows + s * kBlock);
    }
  };
  taper_along(job.horizontal, std::integral_constant<int, 0>{}, std::integral_constant<int, 2>{});
  taper_along(job.vertical, std::integral_constant<int, 3>{}, std::integral_constant<int, 3>{});
}

// Moves column i of each row to column order[i]. One row at a time stays in cache.
void unsort(double* out, Index rows, Index nodes, const std::int64_t* order, Team team) {
  Loop(rows, 8.0 * nodes, team).run([&](Loop::Share& share) {
    std::vector<double> sorted;
    for (Index k; share.next(k);) {
      double* row = out + k * nodes;
      sorted.assign(row, row + nodes);
      for (Index i = 0; i < nodes; ++i) row[order[i]] = sorted[i];
    }
  });
}

}  // namespace

template <class T>
void correlate(const Correlation<T>& job, Team team) {
  const Index nodes = job.positions.nodes, blocks = job.positions.blocks();
  const Index steps = job.weights ? job.steps : 0;
  std::vector<double> by_source(job.sources * steps);
  for (Index k = 0; k < steps; ++k)
    for (Index s = 0; s < job.sources; ++s) by_source[s * steps + k] = job.weights[k * job.sources + s];

  Loop(blocks, 1.0 * kBlock * job.sources * (job.features.rows + steps + 30), team).run([&](Loop::Share& share) {
    std::vector<Index> near(job.sources + 1);
    Buffer rows(kSources * kBlock), totals(steps * kBlock);
    for (Index b; share.next(b);) {
      const Index found = find_within_reach(job, b, near.data());
      const Index width = std::min(kBlock, nodes - b * kBlock);
      double* out = job.out + b * kBlock;
      std::fill_n(totals.data(), steps * kBlock, 0.0);
      if (!job.weights && found < job.sources)
        for (Index s = 0; s < job.sources; ++s) std::fill_n(out + s * nodes, width, 0.0);
      for (Index first = 0; first < found; first += kSources) {
        const Index count = std::min(kSources, found - first), *sources = &near[first];
        fill_rows(job, b, sources, count, rows.data());
        if (!job.weights)
          for (Index s = 0; s < count; ++s) std::copy_n(rows.data() + s * kBlock, width, out + sources[s] * nodes);
        in_groups<kShortRows>(steps, [&](auto height, Index k) {
          const double* weights = by_source.data() + k;
          for (int r = 0; r < height; ++r)
            for (Index i = 0; i < kBlock; i += 8) prefetch(out, (k + r) * nodes + i + 7);
          for (Index i = 0; i < kBlock; i += kSpan) {
            Tile<height, 4> tile;
            tile.read(totals.data() + k * kBlock + i, kBlock);
            tile.add_product([&](int r, Index s) { return weights[sources[s] * steps + r]; }, rows.data() + i, kBlock,
                             count);
            tile.write(totals.data() + k * kBlock + i, kBlock);
          }
        });
      }
      for (Index k = 0; k < steps; ++k) std::copy_n(totals.data() + k * kBlock, width, out + k * nodes);
    }
  });
  if (job.order) unsort(job.out, job.weights ? steps : job.sources, nodes, job.order, team);
}

template void correlate(const Correlation<double>&, Team);
template void correlate(const Correlation<float>&, Team);

}  // namespace hyvar
