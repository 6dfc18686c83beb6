// The Schur-localised root for many steps at once, and its Gram matrix. These are matrix products whose
// operands are built a cache-sized tile at a time.
#include "parallel.hpp"
#include "tile.hpp"
#include "weigh.hpp"

namespace hyvar {
namespace {

// The register tile is kTall rows by up to three vectors.
constexpr int kTall = kRegisters == 32 ? 8 : 4;
// A tile of V is kChunk nodes by kColumns control variables: 288 kB, for the second-level cache.
constexpr Index kColumns = 384;
template <class R>
constexpr Index kChunk = 768 / sizeof(R);
template <class R>
constexpr Index kPanel = 3 * kLanes<R>;
template <class R>
constexpr Index kLine = 64 / sizeof(R);

// The factors' rows over one chunk of nodes, contiguous and in the type of the arithmetic.
template <class R>
class Chunk {
 public:
  explicit Chunk(Index rows) : rows_(rows * kChunk<R>) {}
  template <class T>
  void read(const Factors<T>& f, Index chunk) {
    for (Index at = 0; at < kChunk<R>; at += kBlock) {
      const Index b = (chunk * kChunk<R> + at) / kBlock;
      for (Index r = 0; r < f.rows; ++r)
        for (Index i = 0; i < kBlock; i += kLanes<R>)
          store(row(r) + at + i, b < f.blocks() ? load_as<R>(f.block(b) + r * kBlock + i) : splat_as<R>(0));
    }
  }
  R* row(Index r) { return rows_.data() + r * kChunk<R>; }

  // The nodes in a chunk, in whole vectors. A small mesh is mostly its last chunk, so padding must not be worked on.
  static Index extent(Index nodes, Index chunk) {
    return round_up(std::min(kChunk<R>, nodes - chunk * kChunk<R>), kLanes<R>);
  }

 private:
  Scratch<R> rows_;
};

template <class R>
HYVAR_INLINE void multiply(const R* a, const R* b, R* out) {
  HYVAR_UNROLL_4
  for (Index i = 0; i < kChunk<R>; i += kLanes<R>) store(out + i, load_as<R>(a + i) * load_as<R>(b + i));
}

// total[kTall][kPanel] += the product of rows of a chunk and the first `Vectors` of a panel.
template <int Vectors, class R>
EIGEN_DONT_INLINE void add_tile(const R* left, const R* panel, Index depth, double* total) {
  for (Index i = 0; i < kTall * kPanel<R>; i += kLine<double>) prefetch(total, i);
  Tile<kTall, Vectors, R> tile;
  tile.clear();
  tile.add_product([=](int r, Index i) { return left[r * kChunk<R> + i]; }, panel, kPanel<R>, depth);
  tile.each([=](Simd<R>& x, int r, int c) { accumulate(total + r * kPanel<R> + c, x); });
}

// Sums of products in double, stored a tile at a time.
template <class R>
class Totals {
 public:
  Totals(Index rows, Index columns)
      : stride_(round_up(columns, kPanel<R>)), size_(round_up(rows, kTall) * stride_), sums_(size_) {}
  double& at(Index r, Index c) {
    return sums_.data()[r / kTall * kTall * stride_ + (c / kPanel<R> * kTall + r % kTall) * kPanel<R> + c % kPanel<R>];
  }
  // With no rows, this takes the other's place, which spares a small problem one more array.
  void add(Totals& other) {
    if (size_ == 0) return std::swap(*this, other);
    double *mine = sums_.data(), *theirs = other.sums_.data();
    for (Index i = 0; i < size_; i += kWidth) store(mine + i, load(mine + i) + load(theirs + i));
  }

 private:
  Index stride_, size_;
  Buffer sums_;
};

// Adds to total[row][column] the dot product over a chunk of a row and a column.
template <class R>
class Products {
 public:
  Products(Index rows, Index columns)
      : rows_(rows),
        columns_(columns),
        left_(std::max<Index>(kTall, kLanes<R>) * kChunk<R>),
        right_(round_up(std::min(columns, kColumns), kPanel<R>) * kChunk<R>) {}

  // A sum over the chunks of `nodes`, each of which takes `share` of a whole product.
  static Sum sum(Index rows, Index columns, Index nodes, double share, Team team) {
    return Sum(ceil_div(nodes, kChunk<R>), share * kChunk<double> * rows * (columns + 16), 100.0 * rows * columns,
               team);
  }

  // row(r, first_visit, out) and column(c, out) write at least `depth` values. Columns before wanted(r) may be
  // skipped for rows from r on. hint(r, node) is told of the next panel of rows.
  template <class Row, class Column, class Wanted, class Hint>
  void add(Totals<R>& total, Index depth, Row row, Column column, Wanted wanted, Hint hint) {
    constexpr Index kSide = Simd<R>::kPart, kLines = kChunk<R> / kLine<R>;
    R *left = left_.data(), *right = right_.data();
    for (Index c0 = 0; c0 < columns_; c0 += kColumns) {
      const Index count = std::min(kColumns, columns_ - c0), panels = ceil_div(count, kPanel<R>);
      for (Index c = 0; c < count; c += kSide) {
        for (Index k = 0; k < std::min(kSide, count - c); ++k) column(c0 + c + k, left + k * kChunk<R>);
        transpose(left, depth, right + c / kPanel<R> * kPanel<R> * kChunk<R> + c % kPanel<R>);
      }
      // Asking for the next rows a little at a time keeps the queue of reads from stalling the arithmetic.
      const Index hints = ceil_div(kLines, panels);
      for (Index r0 = 0; r0 < rows_; r0 += kTall) {
        for (Index r = r0; r < std::min(r0 + kTall, rows_); ++r) row(r, c0 == 0, left + (r - r0) * kChunk<R>);
        for (Index panel = std::max<Index>(0, wanted(r0) - c0) / kPanel<R>; panel < panels; ++panel) {
          for (Index line = panel * hints; line < std::min(kLines, (panel + 1) * hints); ++line)
            hint(r0 + kTall, line * kLine<R>);
          const Index c = panel * kPanel<R>, vectors = ceil_div(count - c, kLanes<R>);
          const auto add = vectors > 2 ? add_tile<3, R> : vectors > 1 ? add_tile<2, R> : add_tile<1, R>;
          add(left, right + c * kChunk<R>, depth, &total.at(r0, c0 + c));
        }
      }
    }
  }

 private:
  // From a packet's worth of rows of a chunk to as many columns of a panel.
  static EIGEN_DONT_INLINE void transpose(const R* rows, Index depth, R* panel) {
    for (Index i = 0; i < depth; i += Simd<R>::kPart)
      transpose_square(rows + i, kChunk<R>, panel + i * kPanel<R>, kPanel<R>);
  }

  Index rows_, columns_;
  Scratch<R> left_, right_;
};

// out[kTall][kPanel] = the product of some controls and a panel of V, in rows of a chunk.
template <class R>
EIGEN_DONT_INLINE void expand_tile(const R* chi, const R* panel, Index depth, R* out) {
  Tile<kTall, 3, R> tile;
  tile.clear();
  tile.add_product([=](int k, Index c) { return chi[c * kTall + k]; }, panel, kPanel<R>, depth);
  tile.write(out, kChunk<R>);
}

// The system zeroes a page when it is first written. Threads that work across all rows at once would
// queue for the same pages, so each touches its own rows first.
template <class R>
void touch(R* array, Index rows, Index columns, Team team) {
  Loop(rows, 1.0 * columns, team).each([=](Index row) {
    for (Index i = 0; i < columns; i += 4096 / sizeof(R)) array[row * columns + i] = 0;
  });
}

}  // namespace

template <class T, class R>
void expand_series(const Expansion<T, R>& job, Team team) {
  const Factors<T>& f = job.factors;
  const Index size = f.size(), modes = f.modes(), steps = job.steps;
  std::vector<R> controls(round_up(steps, kTall) * size);
  for (Index k = 0; k < steps; ++k)
    for (Index c = 0; c < size; ++c) controls[(k / kTall * size + c) * kTall + k % kTall] = job.control[k * size + c];
  touch(job.increment, steps, f.nodes, team);
  if (job.state && job.state != job.background) touch(job.state, steps, f.nodes, team);

  Loop(ceil_div(f.nodes, kChunk<R>), 1.0 * kChunk<double> * steps * (size + 16), team).run([&](Loop::Share& share) {
    Chunk<R> rows(f.rows);
    Scratch<R> root(std::min(size, kColumns) * kChunk<R>), result(kTall * kChunk<R>);
    for (Index chunk; share.next(chunk);) {
      const Index first = chunk * kChunk<R>, count = std::min(kChunk<R>, f.nodes - first);
      rows.read(f, chunk);
      for (Index c0 = 0; c0 < size; c0 += kColumns) {
        const Index depth = std::min(kColumns, size - c0);
        const bool finish = job.state && c0 + depth == size;
        for (Index c = 0; c < depth; ++c) {
          const R *x = rows.row((c0 + c) / modes), *l = rows.row(f.members + (c0 + c) % modes);
          for (Index i = 0; i < count; i += kLanes<R>)
            store(root.data() + (i / kPanel<R> * depth + c) * kPanel<R> + i % kPanel<R>,
                  load_as<R>(x + i) * load_as<R>(l + i));
        }
        for (Index k0 = 0; k0 < steps; k0 += kTall) {
          const Index height = std::min<Index>(kTall, steps - k0);
          for (Index i = 0; i < count; i += kPanel<R>) {
            for (Index k = k0; k < k0 + height; ++k) {
              for (Index at = k * f.nodes + first + i + kLine<R> - 1, end = at + kPanel<R>; at < end; at += kLine<R>) {
                prefetch(job.increment, at);
                if (finish) prefetch(job.background, at), prefetch(job.state, at);
              }
            }
            expand_tile(&controls[k0 * size + c0 * kTall], root.data() + i * depth, depth, result.data() + i);
          }
          for (Index k = 0; k < height; ++k) {
            const Index at = (k0 + k) * f.nodes + first;
            const R* term = result.data() + k * kChunk<R>;
            R* increment = job.increment + at;
            for (Index i = 0; i < count; ++i) increment[i] = c0 ? increment[i] + term[i] : term[i];
            if (finish)
              for (Index i = 0; i < count; ++i) job.state[at + i] = job.background[at + i] + increment[i];
          }
        }
      }
    }
  });
}

template <class T, class R>
void contract_series(const Contraction<T, R>& job, Team team) {
  const Factors<T>& f = job.factors;
  const Index size = f.size(), modes = f.modes(), steps = job.steps;
  struct Part {
    Totals<R> control;
    std::vector<double> squares;
  };
  Totals<R> total(0, 0);
  std::fill_n(job.squares, steps, 0.0);
  Products<R>::sum(steps, size, f.nodes, 1, team)
      .run(
          [&](Loop::Share& share) {
            Part part{Totals<R>(steps, size), std::vector<double>(steps)};
            Products<R> products(steps, size);
            Chunk<R> rows(f.rows);
            for (Index chunk; share.next(chunk);) {
              const Index first = chunk * kChunk<R>, depth = rows.extent(f.nodes, chunk);
              rows.read(f, chunk);
              products.add(
                  part.control, depth,
                  [&](Index k, bool first_visit, R* out) {
                    const Simd<R> terms = weigh(job, k, first, depth, out);
                    if (first_visit) part.squares[k] += sum(terms);
                  },
                  [&](Index c, R* out) { multiply(rows.row(c / modes), rows.row(f.members + c % modes), out); },
                  [](Index) { return Index{0}; },
                  [&](Index k0, Index i) {
                    for (Index k = k0; k < k0 + kTall; ++k) {
                      prefetch(job.values, k * f.nodes + first + i + kLine<R> - 1);
                      if (job.background) prefetch(job.background, k * f.nodes + first + i + kLine<R> - 1);
                    }
                  });
            }
            return part;
          },
          [&](Part& part) {
            total.add(part.control);
            for (Index k = 0; k < steps; ++k) job.squares[k] += part.squares[k];
          });
  for (Index k = 0; k < steps; ++k)
    for (Index c = 0; c < size; c += kPanel<R>)
      std::copy_n(&total.at(k, c), std::min(kPanel<R>, size - c), job.control + k * size + c);
}

// Entry ((j, l), (j', l')) is symmetric in j and j', and in l and l', so only a quarter is computed. Of the two
// factors, the one with more rows is called `wide`. The product is of each pair of its rows with each pair of the
// other's, unless those are too few to fill the vector lanes. Then single wide rows fill them, and the rest is on the
// left.
template <class T>
void gram(Factors<T> f, const double* precision, double* out, Team team) {
  constexpr Index kNodes = kChunk<double>;
  const Index size = f.size(), modes = f.modes();
  const bool swapped = modes > f.members;
  const Index wide = swapped ? modes : f.members, narrow = f.rows - wide;
  const Index wide_row = swapped ? f.members : 0, narrow_row = swapped ? 0 : f.members;
  const auto pair_of = [](Index low, Index high) { return high * (high + 1) / 2 + low; };
  const Index pairs = pair_of(0, narrow);
  const bool by_pairs = pairs >= kPanel<double> - 3;
  const Index height = by_pairs ? pair_of(0, wide) : wide * pairs, width = by_pairs ? pairs : wide;
  // The two rows of a chunk whose product is each row of the left operand. Pairs of narrow rows follow the factors.
  std::vector<std::pair<Index, Index>> left;
  for (Index w = 0; w < wide; ++w)
    for (Index k = 0; k < (by_pairs ? w + 1 : pairs); ++k)
      left.emplace_back(wide_row + w, (by_pairs ? wide_row : f.rows) + k);

  Totals<double> total(0, 0);
  Products<double>::sum(height, width, f.nodes, by_pairs ? 1 : 0.5, team)
      .run(
          [&](Loop::Share& share) {
            Totals<double> part(height, width);
            Products<double> products(height, width);
            Chunk<double> rows(f.rows + pairs);
            for (Index chunk; share.next(chunk);) {
              rows.read(f, chunk);
              for (Index i = 0; i < kNodes; i += kWidth) {
                const Vec scale = load_within(precision, chunk * kNodes + i, f.nodes);
                for (Index w = wide_row; w < wide_row + wide; ++w)
                  store(rows.row(w) + i, scale * load(rows.row(w) + i));
              }
              for (Index a = 0; a < narrow; ++a)
                for (Index b = 0; b <= a; ++b)
                  multiply(rows.row(narrow_row + a), rows.row(narrow_row + b), rows.row(f.rows + pair_of(b, a)));
              products.add(
                  part, rows.extent(f.nodes, chunk),
                  [&](Index r, bool, double* to) { multiply(rows.row(left[r].first), rows.row(left[r].second), to); },
                  [&](Index c, double* to) { std::copy_n(rows.row((by_pairs ? f.rows : wide_row) + c), kNodes, to); },
                  [&](Index r) { return by_pairs ? 0 : r / pairs; }, [](Index, Index) {});
            }
            return part;
          },
          [&](Totals<double>& part) { total.add(part); });

  Loop(size, 10.0 * size, team).each([&](Index row) {
    const Index own_j = row / modes, own_l = row % modes;
    for (Index j = 0; j < f.members; ++j) {
      for (Index l = 0; l < modes; ++l) {
        const auto [w0, w1] = swapped ? std::minmax(own_l, l) : std::minmax(own_j, j);
        const auto [n0, n1] = swapped ? std::minmax(own_j, j) : std::minmax(own_l, l);
        out[row * size + j * modes + l] =
            by_pairs ? total.at(pair_of(w0, w1), pair_of(n0, n1)) : total.at(w0 * pairs + pair_of(n0, n1), w1);
      }
    }
  });
}

template void expand_series(const Expansion<double, double>&, Team);
template void expand_series(const Expansion<float, double>&, Team);
template void expand_series(const Expansion<float, float>&, Team);
template void contract_series(const Contraction<double, double>&, Team);
template void contract_series(const Contraction<float, double>&, Team);
template void contract_series(const Contraction<float, float>&, Team);
template void gram(Factors<double>, const double*, double*, Team);
template void gram(Factors<float>, const double*, double*, Team);

}  // namespace hyvar
