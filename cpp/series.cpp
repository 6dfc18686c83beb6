// The Schur-localised root for many steps at once, and its Gram matrix. These are matrix products whose
// operands are built a cache-sized tile at a time.
#include "parallel.hpp"
#include "tile.hpp"
#include "weigh.hpp"

namespace hyvar {
namespace {

// A tile of V is kChunk nodes by kColumns control variables: 288 kB, for the second-level cache.
constexpr Index kChunk = 3 * kBlock, kColumns = 384, kLines = kChunk / 8;
using Panel = Tile<kPanelRows, 2>;

// The nodes in a chunk, in whole vectors. A small mesh is mostly its last chunk, so padding must not be worked on.
Index extent(Index nodes, Index chunk) { return round_up(std::min(kChunk, nodes - chunk * kChunk), kWidth); }

// The factors' rows over one chunk of nodes, contiguous and in double precision.
class Chunk {
 public:
  explicit Chunk(Index rows) : rows_(rows * kChunk) {}
  template <class T>
  void read(const Factors<T>& f, Index chunk) {
    for (Index at = 0; at < kChunk; at += kBlock) {
      const Index b = (chunk * kChunk + at) / kBlock;
      for (Index r = 0; r < f.rows; ++r)
        for (Index i = 0; i < kBlock; i += kWidth)
          store(row(r) + at + i, b < f.blocks() ? load(f.block(b) + r * kBlock + i) : splat(0));
    }
  }
  double* row(Index r) { return rows_.data() + r * kChunk; }

 private:
  Buffer rows_;
};

HYVAR_INLINE void multiply(const double* a, const double* b, double* out) {
  HYVAR_UNROLL_4
  for (Index i = 0; i < kChunk; i += kWidth) store(out + i, load(a + i) * load(b + i));
}

// One part's total[row][column] += the dot product over a chunk of a row and a column.
class Products {
 public:
  Products(Index rows, Index columns)
      : rows_(rows),
        columns_(columns),
        stride_(round_up(columns, kPanelWidth)),
        total_(round_up(rows, kPanelRows) * stride_),
        left_(kPanelRows * kChunk),
        right_(std::min(stride_, kColumns) * kChunk) {}

  // row(r, first_visit, out) and column(c, out) write at least `depth` values. Columns before wanted(r) may be
  // skipped for rows from r on. hint(r, node) is told of the next panel of rows.
  template <class Row, class Column, class Wanted, class Hint>
  void add(Index depth, Row row, Column column, Wanted wanted, Hint hint) {
    double *left = left_.data(), *right = right_.data();
    for (Index c0 = 0; c0 < columns_; c0 += kColumns) {
      const Index count = std::min(kColumns, columns_ - c0), panels = ceil_div(count, kPanelWidth);
      for (Index c = 0; c < count; ++c) {
        column(c0 + c, left);
        double* to = right + c / kPanelWidth * kPanelWidth * kChunk + c % kPanelWidth;
        for (Index i = 0; i < depth; ++i) to[i * kPanelWidth] = left[i];
      }
      // Asking for the next rows a little at a time keeps the queue of reads from stalling the arithmetic.
      const Index hints = ceil_div(kLines, panels);
      for (Index r0 = 0; r0 < rows_; r0 += kPanelRows) {
        for (Index r = r0; r < std::min(r0 + kPanelRows, rows_); ++r) row(r, c0 == 0, left + (r - r0) * kChunk);
        for (Index panel = std::max<Index>(0, wanted(r0) - c0) / kPanelWidth; panel < panels; ++panel) {
          for (Index line = panel * hints; line < std::min(kLines, (panel + 1) * hints); ++line)
            hint(r0 + kPanelRows, line * 8);
          double* home = total_.data() + r0 * stride_ + c0 + panel * kPanelWidth;
          for (int r = 0; r < kPanelRows; ++r) prefetch(home, r * stride_);
          Panel tile;
          tile.clear();
          tile.add_product([=](int r, Index i) { return left[r * kChunk + i]; }, right + panel * kPanelWidth * kChunk,
                           kPanelWidth, depth);
          tile.each([&](Vec& x, int r, int c) { store(home + r * stride_ + c, x + load(home + r * stride_ + c)); });
        }
      }
    }
  }

  // How many of these a thread should keep: within 8 MB, and each with enough nodes to repay adding it up.
  static int affordable(Index rows, Index columns, Index nodes, Team team) {
    const Index most = std::min((1 << 20) / (rows * columns + kColumns * kChunk), nodes / 8192 / team.threads);
    return static_cast<int>(std::clamp<Index>(most, 1, 8));
  }

  // Adds the other parts to the first, in order.
  static Products& merge(std::vector<Products>& parts) {
    Products& first = parts.front();
    double* total = first.total_.data();
    for (auto part = parts.begin() + 1; part != parts.end(); ++part) {
      const double* theirs = part->total_.data();
      for (Index i = 0; i < first.rows_ * first.stride_; i += kWidth)
        store(total + i, load(total + i) + load(theirs + i));
    }
    return first;
  }

  const double* sums(Index r) { return total_.data() + r * stride_; }

 private:
  Index rows_, columns_, stride_;
  Buffer total_, left_, right_;
};

// The system zeroes a page when it is first written. Threads that work across all rows at once would
// queue for the same pages, so each touches its own rows first.
void touch(double* array, Index rows, Index columns, Team team) {
  Loop(rows, 1.0 * columns, team).each([=](Index row) {
    for (Index i = 0; i < columns; i += 512) array[row * columns + i] = 0;
  });
}

}  // namespace

template <class T>
void expand_series(const Expansion<T>& job, Team team) {
  const Factors<T>& f = job.factors;
  const Index size = f.size(), modes = f.modes(), steps = job.steps;
  std::vector<double> controls(round_up(steps, kPanelRows) * size);
  for (Index k = 0; k < steps; ++k)
    for (Index c = 0; c < size; ++c)
      controls[(k / kPanelRows * size + c) * kPanelRows + k % kPanelRows] = job.control[k * size + c];
  touch(job.increment, steps, f.nodes, team);
  if (job.state && job.state != job.background) touch(job.state, steps, f.nodes, team);

  Loop(ceil_div(f.nodes, kChunk), 1.0 * kChunk * steps * (size + 16), team).run([&](Loop::Share& share) {
    Chunk rows(f.rows);
    Buffer root(std::min(size, kColumns) * kChunk), result(kPanelRows * kChunk);
    for (Index chunk; share.next(chunk);) {
      const Index first = chunk * kChunk, count = std::min(kChunk, f.nodes - first);
      rows.read(f, chunk);
      for (Index c0 = 0; c0 < size; c0 += kColumns) {
        const Index depth = std::min(kColumns, size - c0);
        const bool finish = job.state && c0 + depth == size;
        for (Index c = 0; c < depth; ++c) {
          const double *x = rows.row((c0 + c) / modes), *l = rows.row(f.members + (c0 + c) % modes);
          for (Index i = 0; i < count; i += kWidth)
            store(root.data() + (i / kPanelWidth * depth + c) * kPanelWidth + i % kPanelWidth,
                  load(x + i) * load(l + i));
        }
        for (Index k0 = 0; k0 < steps; k0 += kPanelRows) {
          const double* chi = &controls[k0 * size + c0 * kPanelRows];
          const Index height = std::min<Index>(kPanelRows, steps - k0);
          for (Index i = 0; i < count; i += kPanelWidth) {
            for (Index k = k0; k < k0 + height; ++k) {
              for (Index at = k * f.nodes + first + i + 7, end = at + kPanelWidth; at < end; at += 8) {
                prefetch(job.increment, at);
                if (finish) prefetch(job.background, at), prefetch(job.state, at);
              }
            }
            Panel tile;
            tile.clear();
            tile.add_product([=](int k, Index c) { return chi[c * kPanelRows + k]; }, root.data() + i * depth,
                             kPanelWidth, depth);
            tile.write(result.data() + i, kChunk);
          }
          for (Index k = 0; k < height; ++k) {
            const Index at = (k0 + k) * f.nodes + first;
            const double* term = result.data() + k * kChunk;
            double* increment = job.increment + at;
            for (Index i = 0; i < count; ++i) increment[i] = c0 ? increment[i] + term[i] : term[i];
            if (finish)
              for (Index i = 0; i < count; ++i) job.state[at + i] = job.background[at + i] + increment[i];
          }
        }
      }
    }
  });
}

template <class T>
void contract_series(const Contraction<T>& job, Team team) {
  const Factors<T>& f = job.factors;
  const Index size = f.size(), modes = f.modes(), steps = job.steps;
  Loop loop(ceil_div(f.nodes, kChunk), 1.0 * kChunk * steps * (size + 16), team,
            Products::affordable(steps, size, f.nodes, team));
  std::vector<Products> parts;
  for (int part = 0; part < loop.parts(); ++part) parts.emplace_back(steps, size);
  std::vector<double> squares(loop.parts() * steps);
  loop.run([&](Loop::Share& share) {
    Chunk rows(f.rows);
    for (Index chunk; share.next(chunk);) {
      const Index first = chunk * kChunk, depth = extent(f.nodes, chunk);
      rows.read(f, chunk);
      parts[share.part()].add(
          depth,
          [&](Index k, bool first_visit, double* out) {
            const Vec terms = weigh(job, k, first, depth, out);
            if (first_visit) squares[share.part() * steps + k] += sum(terms);
          },
          [&](Index c, double* out) { multiply(rows.row(c / modes), rows.row(f.members + c % modes), out); },
          [](Index) { return Index{0}; },
          [&](Index k0, Index i) {
            for (Index k = k0; k < k0 + kPanelRows; ++k) {
              prefetch(job.values, k * f.nodes + first + i + 7);
              if (job.background) prefetch(job.background, k * f.nodes + first + i + 7);
            }
          });
    }
  });
  Products& total = Products::merge(parts);
  for (Index k = 0; k < steps; ++k) {
    std::copy_n(total.sums(k), size, job.control + k * size);
    job.squares[k] = 0;
    for (int part = 0; part < loop.parts(); ++part) job.squares[k] += squares[part * steps + k];
  }
}

// Entry ((j, l), (j', l')) is symmetric in j and j', and in l and l', so only a quarter is computed.
// Of the two factors, the one with more rows is called `wide`, and it fills the vector lanes.
template <class T>
void gram(Factors<T> f, const double* precision, double* out, Team team) {
  const Index size = f.size(), modes = f.modes();
  const bool swapped = modes > f.members;
  const Index wide = swapped ? modes : f.members, narrow = f.rows - wide;
  const Index wide_row = swapped ? f.members : 0, narrow_row = swapped ? 0 : f.members;
  const Index pairs = narrow * (narrow + 1) / 2;
  Loop loop(ceil_div(f.nodes, kChunk), 0.5 * kChunk * pairs * wide * (wide + 16), team,
            Products::affordable(wide * pairs, wide, f.nodes, team));
  std::vector<Products> parts;
  for (int part = 0; part < loop.parts(); ++part) parts.emplace_back(wide * pairs, wide);
  loop.run([&](Loop::Share& share) {
    Chunk rows(f.rows), paired(pairs);
    for (Index chunk; share.next(chunk);) {
      rows.read(f, chunk);
      for (Index i = 0; i < kChunk; i += kWidth) {
        const Vec scale = load_within(precision, chunk * kChunk + i, f.nodes);
        for (Index w = wide_row; w < wide_row + wide; ++w) store(rows.row(w) + i, scale * load(rows.row(w) + i));
      }
      for (Index a = 0, pair = 0; a < narrow; ++a)
        for (Index b = 0; b <= a; ++b) multiply(rows.row(narrow_row + a), rows.row(narrow_row + b), paired.row(pair++));
      parts[share.part()].add(
          extent(f.nodes, chunk),
          [&](Index r, bool, double* to) { multiply(rows.row(wide_row + r / pairs), paired.row(r % pairs), to); },
          [&](Index c, double* to) { std::copy_n(rows.row(wide_row + c), kChunk, to); },
          [&](Index r) { return r / pairs; }, [](Index, Index) {});
    }
  });
  Products& total = Products::merge(parts);
  Loop(size, 10.0 * size, team).each([&](Index row) {
    const Index own_j = row / modes, own_l = row % modes;
    for (Index j = 0; j < f.members; ++j) {
      for (Index l = 0; l < modes; ++l) {
        const auto [j0, j1] = std::minmax(own_j, j);
        const auto [l0, l1] = std::minmax(own_l, l);
        out[row * size + j * modes + l] = swapped ? total.sums(l0 * pairs + j1 * (j1 + 1) / 2 + j0)[l1]
                                                  : total.sums(j0 * pairs + l1 * (l1 + 1) / 2 + l0)[j1];
      }
    }
  });
}

template void expand_series(const Expansion<double>&, Team);
template void expand_series(const Expansion<float>&, Team);
template void contract_series(const Contraction<double>&, Team);
template void contract_series(const Contraction<float>&, Team);
template void gram(Factors<double>, const double*, double*, Team);
template void gram(Factors<float>, const double*, double*, Team);

}  // namespace hyvar
