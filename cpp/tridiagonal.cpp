// Solves with a factored tridiagonal matrix on each line of a grid: one implicit step of diffusion.
#include "parallel.hpp"
#include "tile.hpp"

namespace hyvar {

void tridiagonal(double* x, Index rows, Index lines, Index length, const double* pivots, const double* ratios,
                 Team team) {
  if (length == 0) return;
  // Each value waits for the one before it, so several lines advance together.
  constexpr Index kLines = 6;
  Loop(ceil_div(rows * lines, kLines), 32.0 * kLines * length, team).each([=](Index item) {
    in_groups<kLines>(std::min(kLines, rows * lines - item * kLines), [&](auto count, Index first) {
      double *line[count], last[count];
      Index at[count];
      for (int k = 0; k < count; ++k) {
        const Index index = item * kLines + first + k;
        line[k] = x + index * length;
        at[k] = index % lines * length;
        last[k] = line[k][0];
      }
      for (Index i = 1; i < length; ++i)
        for (int k = 0; k < count; ++k) line[k][i] = last[k] = line[k][i] - last[k] * ratios[at[k] + i - 1];
      for (int k = 0; k < count; ++k) line[k][length - 1] = last[k] /= pivots[at[k] + length - 1];
      for (Index i = length - 2; i >= 0; --i)
        for (int k = 0; k < count; ++k)
          line[k][i] = last[k] = line[k][i] / pivots[at[k] + i] - last[k] * ratios[at[k] + i];
    });
  });
}

}  // namespace hyvar
