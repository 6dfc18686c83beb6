// The small dense systems of a group of readings: their covariances, and Cholesky's factor a few rows at a time.
#pragma once

#include <cmath>

#include "neighbours.hpp"
#include "taper.hpp"
#include "tile.hpp"

namespace hyvar {

// Rows are eliminated this many at a time, and sizes are padded to whole vectors of whole steps.
constexpr Index kStep = 4;
template <class R>
constexpr Index kPadding = std::max(kStep, kLanes<R>);
constexpr int kVectors = kRegisters == 32 ? 4 : 2;
// Added to the diagonal as a share of it, so that readings at one position can be factored whatever their noise.
constexpr double kJitter = 1e-12;

// Scratch that starts on a cache line, and only ever grows.
template <class R>
class Room {
 public:
  R* at_least(Index size) {
    if (size > size_) buffer_ = Scratch<R>(size_ = size);
    return buffer_.data();
  }
  R* data() { return buffer_.data(); }

 private:
  Index size_ = 0;
  Scratch<R> buffer_{0};
};

// Points as columns: the rows are as in `Readings`.
template <class R>
struct Columns {
  const R* data;
  Index stride;
  const R* operator[](Index row) const { return data + row * stride; }
};

// to[i, j] (+)= the covariance of source i < count and target j < width. With `upper`, j starts at i's own vector.
template <class R>
void covariances(const PairModel& model, Columns<R> sources, Index count, Columns<R> targets, Index width, bool upper,
                 bool add, R* to, Index stride, Room<R>& scratch) {
  const auto each = [&](auto row) {
    for (Index i = 0; i < count; ++i) row(i, upper ? i / kPadding<R> * kPadding<R> : 0);
  };
  Index feature = model.coordinates() + model.directions;
  for (const PairTerm& term : model.terms) {
    R* own = add ? scratch.at_least(count * stride) : to;
    // A lone feature is multiplied in along with the first correlation.
    bool pending = term.features == 1 && !term.correlations.empty() && term.correlations[0].first.shape != Shape::kOne;
    if (!pending)
      each([&](Index i, Index from) {
        in_groups<kVectors>((width - from) / kLanes<R>, [&](auto vectors, Index v) {
          Tile<1, vectors, R> tile;
          tile.clear();
          tile.add_product([&](int, Index f) { return sources[feature + f][i]; },
                           targets[feature] + from + v * kLanes<R>, targets.stride, term.features);
          tile.write(own + i * stride + from + v * kLanes<R>, 0);
        });
      });
    for (const auto& correlation : term.correlations) {
      const int direction = correlation.second;
      const Index spread = model.coordinates() + direction, first = model.edges[direction];
      const auto along = [&](auto dimensions) {
        constexpr int axes = decltype(dimensions)::value;
        with_taper<R>(correlation.first, [&](auto function) {
          const R *spreads = targets[spread], *theirs[axes];
          for (int axis = 0; axis < axes; ++axis) theirs[axis] = targets[first + axis];
          each([&](Index i, Index from) {
            const Simd<R> wide = splat_as<R>(sources[spread][i]);
            Simd<R> ours[axes];
            for (int axis = 0; axis < axes; ++axis) ours[axis] = splat_as<R>(sources[first + axis][i]);
            R* row = own + i * stride;
            const R* before = pending ? targets[feature] : row;
            const Simd<R> factor = splat_as<R>(pending ? sources[feature][i] : 1);
            for (Index j = from; j < width; j += kLanes<R>) {
              Simd<R> squared = wide + load_as<R>(spreads + j);
              for (int axis = 0; axis < axes; ++axis) {
                const Simd<R> gap = load_as<R>(theirs[axis] + j) - ours[axis];
                squared = madd(gap, gap, squared);
              }
              store(row + j, factor * load_as<R>(before + j) * function(squared));
            }
          });
        });
      };
      if (model.edges[direction + 1] - first == 3)
        along(std::integral_constant<int, 3>{});
      else
        along(std::integral_constant<int, 1>{});
      pending = false;
    }
    if (add)
      each([&](Index i, Index from) {
        for (Index j = i * stride + from; j < i * stride + width; j += kLanes<R>)
          store(to + j, load_as<R>(to + j) + load_as<R>(own + j));
      });
    feature += term.features, add = true;
  }
}

// The covariance of some readings, noise included, as U^T U.
template <class R>
class SmallSystem {
 public:
  SmallSystem(const PairModel& model, Index layers) : model_(model), layers_(layers), row_(model.row()) {}

  // fill(item, column, stride) writes a reading's rows down a column, and gives its noise. The second list starts at a
  // whole step, `second`. The readings between the two lists have no covariance with any other.
  Index size = 0, padded = 0, second = 0;
  template <class Fill>
  void factor(Fill fill, const Int* first, Index count, const Int* more = nullptr, Index further = 0) {
    second = round_up(count, kStep), size = second + further, padded = round_up(size, kPadding<R>);
    R* columns = columns_.at_least(layers_ * row_ * padded);
    std::fill_n(columns, layers_ * row_ * padded, 0.0);
    // An odd number of cache lines keeps a column from falling into a few sets of the cache.
    stride_ = padded + (padded * sizeof(R) % 128 == 0 ? 64 / sizeof(R) : 0);
    R *upper = upper_.at_least(padded * stride_), *floor = inverse_.at_least(padded);
    std::fill_n(floor, padded, 1.0);
    for (Index i = 0; i < count; ++i) floor[i] = fill(first[i], columns + i, padded);
    for (Index i = 0; i < further; ++i) floor[second + i] = fill(more[i], columns + second + i, padded);
    for (Index a = 0; a < layers_; ++a)
      for (Index b = 0; b < layers_; ++b)
        covariances(model_, layer(a), padded, layer(b), padded, true, a + b > 0, upper, stride_, scratch_);
    for (Index i = 0; i < padded; ++i) {
      floor[i] += static_cast<R>(kJitter) * upper[i * stride_ + i];
      upper[i * stride_ + i] += floor[i];
    }
    for (Index k = 0; k < round_up(size, kStep); k += kStep) {
      const Index from = k / kLanes<R> * kLanes<R>;
      subtract<true>(k, 0, k, upper + from, stride_, padded - from);
      R block[kStep][kStep], roots[kStep];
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

  R at(Index row, Index column) { return upper_.data()[row * stride_ + column]; }

  // rows[:second] = the readings' covariances with some places.
  void cross(Columns<R> places, Index width, R* rows, Index stride) {
    for (Index a = 0; a < layers_; ++a)
      covariances(model_, layer(a), second, places, width, false, a > 0, rows, stride, scratch_);
  }

  // rows[:second] = U^-T or U^-1 times them, for the first list alone.
  void forward(R* rows, Index stride, Index width) {
    for (Index k = 0; k < second; k += kStep) {
      subtract<true>(k, 0, k, rows, stride, width);
      finish<true>(k, [&](Index r, Index j) { return at(k + j, k + r); }, rows, stride, width);
    }
  }
  void backward(R* rows, Index stride, Index width) {
    for (Index k = second - kStep; k >= 0; k -= kStep) {
      subtract<false>(k, k + kStep, second, rows, stride, width);
      finish<false>(k, [&](Index r, Index j) { return at(k + r, k + j); }, rows, stride, width);
    }
  }

 private:
  Columns<R> layer(Index a) { return {columns_.data() + a * row_ * padded, padded}; }

  // Takes from the step at row k what the finished rows [from, to) contribute to it.
  template <bool Forward>
  void subtract(Index k, Index from, Index to, R* rows, Index stride, Index width) {
    const Index own = stride_;
    const R* upper = upper_.data() + (Forward ? from * own + k : k * own + from);
    if (from < to)
      in_groups<kVectors>(width / kLanes<R>, [&](auto vectors, Index v) {
        Tile<kStep, vectors, R> tile;
        tile.clear();
        tile.add_product([=](int r, Index j) { return upper[Forward ? j * own + r : r * own + j]; },
                         rows + from * stride + v * kLanes<R>, stride, to - from);
        R* target = rows + k * stride + v * kLanes<R>;
        tile.each(
            [=](Simd<R>& x, int r, int c) { store(target + r * stride + c, load_as<R>(target + r * stride + c) - x); });
      });
  }

  // Solves within the step at row k, where row j contributes weight(r, j) times itself to row r.
  template <bool Forward, class Weight>
  HYVAR_INLINE void finish(Index k, Weight weight, R* rows, Index stride, Index width) {
    const auto place = [](Index i) { return Forward ? i : kStep - 1 - i; };
    Simd<R> weights[kStep][kStep];
    for (Index r = 0; r < kStep; ++r) {
      weights[r][r] = splat_as<R>(inverse_.data()[k + place(r)]);
      for (Index j = 0; j < r; ++j) weights[r][j] = splat_as<R>(-weight(place(r), place(j)));
    }
    for (Index c = 0; c < width; c += kLanes<R>) {
      Simd<R> x[kStep];
      HYVAR_UNROLL
      for (Index r = 0; r < kStep; ++r) {
        R* own = rows + (k + place(r)) * stride + c;
        x[r] = load_as<R>(own);
        for (Index j = 0; j < r; ++j) x[r] = madd(weights[r][j], x[j], x[r]);
        store(own, x[r] = x[r] * weights[r][r]);
      }
    }
  }

  const PairModel& model_;
  Index layers_, row_, stride_ = 0;
  Room<R> columns_, upper_, inverse_, scratch_;
};

// The `fill` that takes the readings as they are.
inline auto as_given(const PairModel& model, Readings readings) {
  return [readings, rows = readings.layers * model.row()](Int item, double* column, Index stride) {
    for (Index r = 0; r < rows; ++r) column[r * stride] = readings.table[item * rows + r];
    return readings.noise[item];
  };
}

// The rough multiply-adds of one system of `size` readings, and of so many places' covariances with them.
inline double work_of(const PairModel& model, Readings readings, double size, double places) {
  const double pair = readings.layers * (model.features() + 30.0 * model.terms.size());
  return size * size * (readings.layers * pair / 2 + size / 6) + places * size * (pair + size / 2);
}

}  // namespace hyvar
