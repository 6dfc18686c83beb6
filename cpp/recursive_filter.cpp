// One sweep of a third-order recursive filter along an axis of a grid.
#include "parallel.hpp"
#include "tile.hpp"

namespace hyvar {

void recursive_filter(double* x, Index outer, Index length, Index inner, const double* c, bool reverse, Team team) {
  if (outer == 0 || length == 0 || inner == 0) return;
  const double c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3];
  const Index step = reverse ? -inner : inner, start = reverse ? (length - 1) * inner : 0;

  if (inner < 4) {
    // Each value waits for the one before it, so several lines advance together.
    constexpr Index kLines = 4;
    const Index lines = outer * inner;
    Loop(ceil_div(lines, kLines), 16.0 * kLines * length, team).each([=](Index item) {
      in_groups<kLines>(std::min(kLines, lines - item * kLines), [&](auto count, Index first) {
        double *line[count], y1[count] = {}, y2[count] = {}, y3[count] = {};
        for (int k = 0; k < count; ++k) {
          const Index index = item * kLines + first + k;
          line[k] = x + index / inner * length * inner + index % inner + start;
        }
        for (Index i = 0; i < length; ++i) {
          for (int k = 0; k < count; ++k) {
            const double y = c0 * line[k][i * step] + c3 * y3[k] + c2 * y2[k] + c1 * y1[k];
            y3[k] = y2[k], y2[k] = y1[k], y1[k] = line[k][i * step] = y;
          }
        }
      });
    });
    return;
  }

  constexpr Index kRun = 512;
  const Index runs = ceil_div(inner, kRun);
  Loop(outer * runs, 8.0 * std::min(kRun, inner) * length, team).each([=](Index item) {
    static constexpr double kZeros[kRun] = {};
    const Index offset = item % runs * kRun, count = std::min(kRun, inner - offset);
    const double *y1 = kZeros, *y2 = kZeros, *y3 = kZeros;
    for (Index i = 0; i < length; ++i) {
      double* __restrict y = x + item / runs * length * inner + offset + start + i * step;
      for (Index k = 0; k < count; ++k) y[k] = c0 * y[k] + c3 * y3[k] + c2 * y2[k] + c1 * y1[k];
      y3 = y2, y2 = y1, y1 = y;
    }
  });
}

}  // namespace hyvar
