// What a few neighbours say of a group of readings, and products with the sparse factor that results.
#include "parallel.hpp"
#include "small.hpp"

namespace hyvar {
namespace {

// Readings are alike enough to be averaged if the cosine between their features is above this.
constexpr double kAlike = 0.98;

template <class T>
HYVAR_INLINE double dot(const T* a, const double* b, Index size) {
  Vec total = splat(0);
  Index i = 0;
  for (; i + kWidth <= size; i += kWidth) total = madd(load(a + i), load(b + i), total);
  double rest = 0;
  for (; i < size; ++i) rest += a[i] * b[i];
  return sum(total) + rest;
}

// One group's [B, L], acting on one row.
template <class T>
struct Block {
  const T* data;
  const Int *neighbours, *members;
  Index count, size;
  double *near, *own;

  const T* lower(Index i) const { return data + i * (count + size) + count; }

  // own = x[members] + sign B x[neighbours].
  HYVAR_INLINE void gather(const double* x, double sign) const {
    for (Index j = 0; j < count; ++j) near[j] = x[neighbours[j]];
    for (Index i = 0; i < size; ++i) own[i] = x[members[i]] + sign * dot(data + i * (count + size), near, count);
  }
  // x[neighbours] += sign B^T own.
  HYVAR_INLINE void scatter(double* x, double sign) const {
    const Index whole = count / kWidth;
    in_groups<kVectors>(whole, [&](auto vectors, Index v) {
      Tile<1, vectors> tile;
      tile.clear();
      tile.add_product([&](int, Index i) { return own[i]; }, data + v * kWidth, count + size, size);
      tile.write(near + v * kWidth, 0);
    });
    for (Index j = whole * kWidth; j < count; ++j) {
      double total = 0;
      for (Index i = 0; i < size; ++i) total += own[i] * data[i * (count + size) + j];
      near[j] = total;
    }
    for (Index j = 0; j < count; ++j) x[neighbours[j]] += sign * near[j];
  }
  // own = L^-1 own, and L^-T own. A member with no variance at all gives zero.
  HYVAR_INLINE double over_pivot(double value, Index i) const {
    return lower(i)[i] > 0 ? value * (1.0 / lower(i)[i]) : 0;
  }
  HYVAR_INLINE void solve() const {
    for (Index i = 0; i < size; ++i) {
      double total = own[i];
      for (Index j = 0; j < i; ++j) total -= lower(i)[j] * own[j];
      own[i] = over_pivot(total, i);
    }
  }
  HYVAR_INLINE void solve_transposed() const {
    for (Index i = size; i-- > 0;) {
      double total = own[i];
      for (Index j = size - 1; j > i; --j) total -= lower(j)[i] * own[j];
      own[i] = over_pivot(total, i);
    }
  }
  // x[members] = L L^T own.
  HYVAR_INLINE void vary(double* x) const {
    std::fill_n(near, size, 0.0);
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j < size; ++j) near[j] += lower(i)[j] * own[i];
    for (Index i = 0; i < size; ++i) x[members[i]] = dot(lower(i), near, size);
  }
};

}  // namespace

void summarise(const PairModel& model, Readings readings, const Cell* cells, const Int* order, double* table,
               double* noise, bool* mixed, Team) {
  const Index row = model.row(), size = readings.layers * row, coordinates = model.coordinates();
  const Index first = coordinates + model.directions;
  std::vector<double> points(2 * row);
  // Puts the weighted mean of some points in `to`. Their features are added up with `shares`.
  const auto merge = [&](const double* from, Index count, auto weight, auto share, double* to) {
    std::fill_n(to, row, 0.0);
    for (Index a = 0; a < count; ++a) {
      for (Index r = 0; r < coordinates; ++r) to[r] += weight(a) * (from[a * row + r] - from[r]);
      for (Index r = first; r < row; ++r) to[r] += share(a) * from[a * row + r];
    }
    for (Index r = 0; r < coordinates; ++r) to[r] += from[r];
    for (Index a = 0; a < count; ++a)
      for (Index d = 0; d < model.directions; ++d) {
        const double* own = from + a * row;
        double spread = own[coordinates + d];
        for (Index r = model.edges[d]; r < model.edges[d + 1]; ++r) spread += (own[r] - to[r]) * (own[r] - to[r]);
        to[coordinates + d] += weight(a) * spread;
      }
  };
  const auto product = [&](const double* a, const double* b) { return dot(a + first, b + first, row - first); };
  for (Index c = 2 * readings.count - 1; c-- > 0;) {
    double* own = table + c * size;
    if (cells[c].count == 1) {
      std::copy_n(readings.table + order[cells[c].first] * size, size, own);
      noise[c] = readings.noise[order[cells[c].first]], mixed[c] = false;
      continue;
    }
    const Index halves[2] = {c + 1, c + 2 * Index{cells[c + 1].count}};
    double norms[2], variances[2];
    for (int h = 0; h < 2; ++h) {
      const double* from = table + halves[h] * size;
      const auto norm = [&](Index a) { return std::sqrt(product(from + a * row, from + a * row)); };
      double total = 0;
      for (Index a = 0; a < readings.layers; ++a) total += norm(a);
      merge(
          from, readings.layers, [&](Index a) { return total > 0 ? norm(a) / total : 0; }, [](Index) { return 1; },
          &points[h * row]);
      norms[h] = std::sqrt(product(&points[h * row], &points[h * row]));
      variances[h] = noise[halves[h]] / (norms[h] * norms[h]) + kJitter;
    }
    mixed[c] =
        mixed[halves[0]] || mixed[halves[1]] || !(product(&points[0], &points[row]) > kAlike * norms[0] * norms[1]);
    std::fill_n(own, size, 0.0);
    noise[c] = 1;
    if (mixed[c]) continue;
    const auto weight = [&](Index h) { return variances[1 - h] / (variances[0] + variances[1]); };
    merge(points.data(), 2, weight, [&](Index h) { return weight(h) / norms[h]; }, own);
    noise[c] = weight(0) * variances[0];
  }
}

template <class T>
void condition(const PairModel& model, Readings readings, Conditionals groups, T* coefficients, Team team) {
  const std::vector<Index> offsets = groups.offsets();
  const double work = work_of(model, readings, groups.neighbours.mean_size() + groups.members.mean_size(), 0);
  Loop(groups.members.count, 2 * work, team).run([&](Loop::Share& share) {
    SmallSystem<double> system(model, readings.layers);
    Room<double> scratch;
    for (Index g; share.next(g);) {
      const Index count = groups.neighbours.size(g), size = groups.members.size(g), width = round_up(size, kWidth);
      system.factor(as_given(model, readings), groups.neighbours[g], count, groups.members[g], size);
      const Index second = system.second;
      double* rows = scratch.at_least(second * width);
      T* out = coefficients + offsets[g];
      for (Index j = 0; j < second; ++j)
        for (Index i = 0; i < width; ++i) rows[j * width + i] = i < size ? system.at(j, second + i) : 0;
      system.backward(rows, width, width);
      for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < count; ++j) *out++ = static_cast<T>(rows[j * width + i]);
        for (Index j = 0; j < size; ++j) *out++ = static_cast<T>(j <= i ? system.at(second + j, second + i) : 0);
      }
    }
  });
}

template <class T>
void sweep(Sweep kind, Conditionals groups, const T* coefficients, const double* rows, Index count, Index width,
           double* out, Team team) {
  const std::vector<Index> offsets = groups.offsets();
  const Index total = groups.members.count, members = groups.members.starts[total];
  Index longest = 0;
  for (Index g = 0; g < total; ++g) longest = std::max({longest, groups.neighbours.size(g), groups.members.size(g)});
  // A few rows share each reading of the coefficients.
  const Index together = std::clamp<Index>(ceil_div(count, team.threads), 1, 8);
  Loop(ceil_div(count, together), 8.0 * together * offsets[total], team).each([&](Index part) {
    std::vector<double> scratch(2 * longest);
    const Index first = part * together, last = std::min(first + together, count);
    const auto pass = [&](bool backwards, auto step) {
      for (Index i = 0; i < total; ++i) {
        const Index g = backwards ? total - 1 - i : i;
        // The coefficients stream from memory, and the processor does not foresee the jump to the next block.
        if (const Index next = backwards ? g - 1 : g + 1; 0 <= next && next < total)
          for (Index at = offsets[next]; at < offsets[next + 1]; at += 64 / sizeof(T)) prefetch(coefficients, at);
        const Block<T> block{coefficients + offsets[g], groups.neighbours[g],   groups.members[g],
                             groups.neighbours.size(g), groups.members.size(g), scratch.data(),
                             scratch.data() + longest};
        for (Index k = first; k < last; ++k) step(block, g, k);
      }
    };
    if (kind == Sweep::kCovariance) {
      std::copy(rows + first * width, rows + last * width, out + first * width);
      pass(true, [&](const Block<T>& block, Index, Index k) {
        for (Index i = 0; i < block.size; ++i) block.own[i] = out[k * width + block.members[i]];
        block.scatter(out + k * width, 1);
        block.vary(out + k * width);
      });
      pass(false, [&](const Block<T>& block, Index, Index k) {
        block.gather(out + k * width, 1);
        for (Index i = 0; i < block.size; ++i) out[k * width + block.members[i]] = block.own[i];
      });
      return;
    }
    if (kind == Sweep::kPrecision) std::fill(out + first * width, out + last * width, 0.0);
    pass(false, [&](const Block<T>& block, Index g, Index k) {
      block.gather(rows + k * width, -1);
      if (kind != Sweep::kResidual) block.solve();
      if (kind != Sweep::kPrecision) {
        std::copy_n(block.own, block.size, out + k * members + groups.members.starts[g]);
        return;
      }
      block.solve_transposed();
      for (Index i = 0; i < block.size; ++i) out[k * width + block.members[i]] += block.own[i];
      block.scatter(out + k * width, -1);
    });
  });
}

template void condition(const PairModel&, Readings, Conditionals, double*, Team);
template void sweep(Sweep, Conditionals, const double*, const double*, Index, Index, double*, Team);
template void condition(const PairModel&, Readings, Conditionals, float*, Team);
template void sweep(Sweep, Conditionals, const float*, const double*, Index, Index, double*, Team);

}  // namespace hyvar
