// The small dense systems of a group of readings: their covariances, and Cholesky's factor a few rows at a time.
#pragma once

#include <cmath>

#include "neighbours.hpp"
#include "taper.hpp"
#include "tile.hpp"

namespace hyvar {

// Rows are eliminated this many at a time, and sizes are padded to whole vectors of whole steps.
constexpr Index kStep = 4, kPadding = std::max<Index>(kStep, kWidth);
constexpr int kVectors = kRegisters == 32 ? 4 : 2;
// Added to the diagonal as a share of it, so that readings at one position can be factored whatever their noise.
constexpr double kJitter = 1e-12;

// Scratch that starts on a cache line, and only ever grows.
class Room {
 public:
  double* at_least(Index size) {
    if (size > size_) buffer_ = Buffer(size_ = size);
    return buffer_.data();
  }
  double* data() { return buffer_.data(); }

 private:
  Index size_ = 0;
  Buffer buffer_{0};
};

// Points as columns: the rows are as in `Readings`.
struct Columns {
  const double* data;
  Index stride;
  const double* operator[](Index row) const { return data + row * stride; }
};

// to[i, j] (+)= the covariance of source i < count and target j < width. With `upper`, j starts at i's own vector.
inline void covariances(const PairModel& model, Columns sources, Index count, Columns targets, Index width, bool upper,
                        bool add, double* to, Index stride, Room& scratch) {
  const auto each = [&](auto row) {
    for (Index i = 0; i < count; ++i) row(i, upper ? i / kPadding * kPadding : 0);
  };
  Index feature = model.coordinates() + model.directions;
  for (const PairTerm& term : model.terms) {
    double* own = add ? scratch.at_least(count * stride) : to;
    each([&](Index i, Index from) {
      double* row = own + i * stride;
      for (Index f = feature; f < feature + term.features; ++f) {
        const Vec ours = splat(sources[f][i]);
        const double* theirs = targets[f];
        if (f == feature)
          for (Index j = from; j < width; j += kWidth) store(row + j, ours * load(theirs + j));
        else
          for (Index j = from; j < width; j += kWidth) store(row + j, madd(ours, load(theirs + j), load(row + j)));
      }
    });
    for (const auto& correlation : term.correlations) {
      const int direction = correlation.second;
      const Index spread = model.coordinates() + direction, first = model.edges[direction];
      const auto along = [&](auto dimensions) {
        constexpr int axes = decltype(dimensions)::value;
        with_taper(correlation.first, [&](auto function) {
          const double *spreads = targets[spread], *theirs[axes];
          for (int axis = 0; axis < axes; ++axis) theirs[axis] = targets[first + axis];
          each([&](Index i, Index from) {
            const Vec wide = splat(sources[spread][i]);
            Vec ours[axes];
            for (int axis = 0; axis < axes; ++axis) ours[axis] = splat(sources[first + axis][i]);
            double* row = own + i * stride;
            for (Index j = from; j < width; j += kWidth) {
              Vec squared = wide + load(spreads + j);
              for (int axis = 0; axis < axes; ++axis) {
                const Vec gap = load(theirs[axis] + j) - ours[axis];
                squared = madd(gap, gap, squared);
              }
              store(row + j, load(row + j) * function(squared));
            }
          });
        });
      };
      if (model.edges[direction + 1] - first == 3)
        along(std::integral_constant<int, 3>{});
      else
        along(std::integral_constant<int, 1>{});
    }
    if (add)
      each([&](Index i, Index from) {
        for (Index j = i * stride + from; j < i * stride + width; j += kWidth)
          store(to + j, load(to + j) + load(own + j));
      });
    feature += term.features, add = true;
  }
}

// The covariance of some readings, noise included, as U^T U.
class SmallSystem {
 public:
  SmallSystem(const PairModel& model, Readings readings) : model_(model), readings_(readings), row_(model.row()) {}

  Index size = 0, padded = 0;

  // The second list starts at a whole step, `second`. Readings between the two have no covariance with any other.
  Index second = 0;
  void factor(const Int* first, Index count, const Int* more = nullptr, Index further = 0) {
    second = round_up(count, kStep), size = second + further, padded = round_up(size, kPadding);
    double* columns = columns_.at_least(readings_.layers * row_ * padded);
    std::fill_n(columns, readings_.layers * row_ * padded, 0.0);
    // An odd number of cache lines keeps a column from falling into a few sets of the cache.
    stride_ = padded + (padded % 16 == 0 ? 8 : 0);
    double *upper = upper_.at_least(padded * stride_), *floor = inverse_.at_least(padded);
    std::fill_n(floor, padded, 1.0);
    const auto gather = [&](const Int* items, Index total, Index at) {
      for (Index i = 0; i < total; ++i) {
        const double* from = readings_.table + items[i] * readings_.layers * row_;
        for (Index r = 0; r < readings_.layers * row_; ++r) columns[r * padded + at + i] = from[r];
        floor[at + i] = readings_.noise[items[i]];
      }
    };
    gather(first, count, 0), gather(more, further, second);
    for (Index a = 0; a < readings_.layers; ++a)
      for (Index b = 0; b < readings_.layers; ++b)
        covariances(model_, layer(a), padded, layer(b), padded, true, a + b > 0, upper, stride_, scratch_);
    for (Index i = 0; i < padded; ++i) {
      floor[i] += kJitter * upper[i * stride_ + i];
      upper[i * stride_ + i] += floor[i];
    }
    for (Index k = 0; k < round_up(size, kStep); k += kStep) {
      const Index from = k / kWidth * kWidth;
      subtract<true>(k, 0, k, upper + from, stride_, padded - from);
      double block[kStep][kStep], roots[kStep];
      for (Index r = 0; r < kStep; ++r) {
        for (Index c = r; c < kStep; ++c) {
          block[r][c] = at(k + r, k + c);
          for (Index j = 0; j < r; ++j) block[r][c] -= block[j][r] * block[j][c];
        }
        // No pivot can be less than the noise. If one is, the reading adds nothing that can be trusted.
        const bool sound = block[r][r] > floor[k + r] / 2;
        roots[r] = std::sqrt(sound ? block[r][r] : floor[k + r]);
        floor[k + r] = sound ? 1 / roots[r] : 0;
        for (Index c = r; c < kStep; ++c) block[r][c] *= floor[k + r];
      }
      finish<true>(k, [&](Index r, Index j) { return block[j][r]; }, upper + from, stride_, padded - from);
      for (Index r = 0; r < kStep; ++r) upper[(k + r) * (stride_ + 1)] = roots[r];
    }
  }

  double at(Index row, Index column) { return upper_.data()[row * stride_ + column]; }

  // rows[:second] = the readings' covariances with some places.
  void cross(Columns places, Index width, double* rows, Index stride) {
    for (Index a = 0; a < readings_.layers; ++a)
      covariances(model_, layer(a), second, places, width, false, a > 0, rows, stride, scratch_);
  }

  // rows[:second] = U^-T or U^-1 times them, for the first list alone.
  void forward(double* rows, Index stride, Index width) {
    for (Index k = 0; k < second; k += kStep) {
      subtract<true>(k, 0, k, rows, stride, width);
      finish<true>(k, [&](Index r, Index j) { return at(k + j, k + r); }, rows, stride, width);
    }
  }
  void backward(double* rows, Index stride, Index width) {
    for (Index k = second - kStep; k >= 0; k -= kStep) {
      subtract<false>(k, k + kStep, second, rows, stride, width);
      finish<false>(k, [&](Index r, Index j) { return at(k + r, k + j); }, rows, stride, width);
    }
  }

 private:
  Columns layer(Index a) { return {columns_.data() + a * row_ * padded, padded}; }

  // Takes from the step at row k what the finished rows [from, to) contribute to it.
  template <bool Forward>
  void subtract(Index k, Index from, Index to, double* rows, Index stride, Index width) {
    const Index own = stride_;
    const double* upper = upper_.data() + (Forward ? from * own + k : k * own + from);
    if (from < to)
      in_groups<kVectors>(width / kWidth, [&](auto vectors, Index v) {
        Tile<kStep, vectors> tile;
        tile.clear();
        tile.add_product([=](int r, Index j) { return upper[Forward ? j * own + r : r * own + j]; },
                         rows + from * stride + v * kWidth, stride, to - from);
        double* target = rows + k * stride + v * kWidth;
        tile.each([=](Vec& x, int r, int c) { store(target + r * stride + c, load(target + r * stride + c) - x); });
      });
  }

  // Solves within the step at row k, where row j contributes weight(r, j) times itself to row r.
  template <bool Forward, class Weight>
  HYVAR_INLINE void finish(Index k, Weight weight, double* rows, Index stride, Index width) {
    const auto place = [](Index i) { return Forward ? i : kStep - 1 - i; };
    Vec weights[kStep][kStep];
    for (Index r = 0; r < kStep; ++r) {
      weights[r][r] = splat(inverse_.data()[k + place(r)]);
      for (Index j = 0; j < r; ++j) weights[r][j] = splat(-weight(place(r), place(j)));
    }
    for (Index c = 0; c < width; c += kWidth) {
      Vec x[kStep];
      HYVAR_UNROLL
      for (Index r = 0; r < kStep; ++r) {
        double* own = rows + (k + place(r)) * stride + c;
        x[r] = load(own);
        for (Index j = 0; j < r; ++j) x[r] = madd(weights[r][j], x[j], x[r]);
        store(own, x[r] = x[r] * weights[r][r]);
      }
    }
  }

  const PairModel& model_;
  Readings readings_;
  Index row_, stride_ = 0;
  Room columns_, upper_, inverse_, scratch_;
};

}  // namespace hyvar
