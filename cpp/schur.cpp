// The Schur-localised root for one step at a time: V, its adjoint, and both fused as cost and gradient.
#include "parallel.hpp"
#include "tile.hpp"
#include "weigh.hpp"

namespace hyvar {
namespace {

// Below this many steps, building tiles of V costs more than it saves.
constexpr Index kSeries = 10;

// Walks through the next blocks while the present ones are in use, so that memory and arithmetic overlap.
struct Lookahead {
  std::uintptr_t address, stride;
  HYVAR_INLINE void step() { prefetch(address += stride); }
};

// The two inner loops take everything by value: a vector store may alias anything, so whatever they
// reached through a reference would be loaded again after each one.

// out[:kSpan] += the sum over `Rows` modes of mode * (X control).
template <int Rows, class T>
Lookahead forward_tile(const T* x, Index members, const T* mode, const double* chi, Index modes, double* out,
                       Lookahead ahead) {
  Tile<Rows, 4> tile;
  tile.clear();
  for (const T* end = x + members * kBlock; x != end; x += kBlock, chi += modes) {
    ahead.step();
    tile.add_outer([=](int m) { return splat(chi[m]); }, [=](int v) { return load(x + v * kWidth); });
  }
  HYVAR_UNROLL
  for (int v = 0; v < 4; ++v) {
    Vec total = load(out + v * kWidth);
    HYVAR_UNROLL
    for (int m = 0; m < Rows; ++m) total = madd(tile.at[m][v], load(mode + m * kBlock + v * kWidth), total);
    store(out + v * kWidth, total);
  }
  return ahead;
}

// sums[m][j][:] += X[j] * mode[m] * field over some blocks, for `Rows` modes and every member.
template <int Rows, class T>
Lookahead adjoint_tiles(const T* x, Index members, const T* mode, Index blocks, Index stride, const double* field,
                        double* weighted, double* sums, Lookahead ahead) {
  for (Index b = 0; b < blocks; ++b) {
    for (Index i = 0; i < kBlock; i += kWidth) {
      const Vec e = load(field + b * kBlock + i);
      for (int m = 0; m < Rows; ++m)
        store(weighted + (b * kBlock + i) * Rows + m * kWidth, load(mode + b * stride + m * kBlock + i) * e);
    }
  }
  in_groups<4>(members, [=, address = &ahead](auto columns, Index j) {
    Lookahead next = *address;
    Tile<Rows, columns> tile;
    tile.read(sums + j * kWidth, members * kWidth);
    const double* w = weighted;
    for (Index b = 0; b < blocks; ++b) {
      const T* row = x + b * stride + j * kBlock;
      HYVAR_ROLLED
      for (const T* end = row + kBlock; row != end; row += kWidth, w += Rows * kWidth) {
        next.step();
        tile.add_outer([=](int m) { return load(w + m * kWidth); }, [=](int v) { return load(row + v * kBlock); });
      }
    }
    tile.write(sums + j * kWidth, members * kWidth);
    *address = next;
  });
  return ahead;
}

// One part's pass over chunks of whole blocks.
template <class T>
class Pass {
 public:
  // The adjoint keeps a vector of partial sums for each control variable. When those outgrow the
  // first-level cache, a longer chunk spreads the cost of visiting them.
  static Index chunk_blocks(const Factors<T>& f) { return (f.size() * kWidth > 2048 ? 4 : 2); }
  static Loop loop(const Factors<T>& f, Index products, Team team) {
    const Index blocks = chunk_blocks(f);
    return Loop(ceil_div(f.blocks(), blocks), 1.0 * blocks * kBlock * (products * f.size() + 4 * f.rows), team);
  }

  Pass(const Factors<T>& f, bool forward, bool adjoint)
      : f_(f), capacity_(chunk_blocks(f)), field_(capacity_ * kBlock), weighted_(capacity_ * kBlock * kShortRows) {
    const Index tiles = ceil_div(f.modes(), kShortRows);
    const Index steps =
        forward * tiles * f.members * (kBlock / kSpan) + adjoint * tiles * ceil_div(f.members, 4) * (kBlock / kWidth);
    ahead_.stride = ceil_div(f.rows * kBlock * sizeof(T), steps);
  }

  void move_to(Index chunk) {
    first_ = chunk * capacity_;
    blocks_ = std::min(capacity_, f_.blocks() - first_);
    ahead_.address = reinterpret_cast<std::uintptr_t>(f_.block(first_ + blocks_));
  }
  Index first_node() const { return first_ * kBlock; }
  Index padded_nodes() const { return blocks_ * kBlock; }
  double* field() { return field_.data(); }

  // field = V control, as the row sum of L * (X control).
  void forward(const double* control) {
    const Index members = f_.members, modes = f_.modes();
    std::fill_n(field(), padded_nodes(), 0.0);
    for (Index at = 0; at < padded_nodes(); at += kSpan) {
      const T* x = f_.block(first_ + at / kBlock) + at % kBlock;
      in_groups<kShortRows>(modes, [&](auto rows, Index l) {
        ahead_ = forward_tile<rows>(x, members, x + (members + l) * kBlock, control + l, modes, field() + at, ahead_);
      });
    }
  }

  // sums[l][j][:] += X^T (L * field), leaving the last reduction across a vector to `reduce`.
  void adjoint(double* sums) {
    const Index members = f_.members;
    const T* x = f_.block(first_);
    in_groups<kShortRows>(f_.modes(), [&](auto rows, Index l) {
      ahead_ = adjoint_tiles<rows>(x, members, x + (members + l) * kBlock, blocks_, f_.rows * kBlock, field(),
                                   weighted_.data(), sums + l * members * kWidth, ahead_);
    });
  }

  void reduce(const double* sums, double* control) const {
    for (Index l = 0; l < f_.modes(); ++l)
      for (Index j = 0; j < f_.members; ++j)
        control[j * f_.modes() + l] = sum(load(sums + (l * f_.members + j) * kWidth));
  }

 private:
  Factors<T> f_;
  Index capacity_, first_ = 0, blocks_ = 0;
  Buffer field_, weighted_;
  Lookahead ahead_{};
};

// Runs fill(pass, step) and then the adjoint for each chunk and step. `fill` leaves the adjoint's input
// in the pass's field and returns a term of that step's total.
template <class T, class Fill>
void adjoint_of(const Factors<T>& f, Index steps, bool forward, double* control, double* totals, Team team, Fill fill) {
  const Index size = f.size();
  Loop loop = Pass<T>::loop(f, steps * (1 + forward), team);
  std::vector<double> partial(loop.parts() * steps * (size + 1));
  loop.run([&](Loop::Share& share) {
    Pass<T> pass(f, forward, true);
    Buffer sums(steps * size * kWidth), terms(steps * kWidth);
    for (Index chunk; share.next(chunk);) {
      for (Index k = 0; k < steps; ++k) {
        pass.move_to(chunk);
        store(terms.data() + k * kWidth, fill(pass, k) + load(terms.data() + k * kWidth));
        pass.adjoint(sums.data() + k * size * kWidth);
      }
    }
    for (Index k = 0; k < steps; ++k) {
      double* mine = &partial[(share.part() * steps + k) * (size + 1)];
      pass.reduce(sums.data() + k * size * kWidth, mine);
      mine[size] = sum(load(terms.data() + k * kWidth));
    }
  });
  std::fill_n(control, steps * size, 0.0);
  std::fill_n(totals, steps, 0.0);
  for (Index at = 0; at < loop.parts() * steps; ++at) {
    const double* theirs = &partial[at * (size + 1)];
    for (Index c = 0; c < size; ++c) control[at % steps * size + c] += theirs[c];
    totals[at % steps] += theirs[size];
  }
}

}  // namespace

template <class T>
void expand(const Expansion<T>& job, Team team) {
  if (job.steps >= kSeries) return expand_series(job, team);
  const Factors<T>& f = job.factors;
  Pass<T>::loop(f, job.steps, team).run([&](Loop::Share& share) {
    Pass<T> pass(f, true, false);
    for (Index chunk; share.next(chunk);) {
      for (Index k = 0; k < job.steps; ++k) {
        pass.move_to(chunk);
        pass.forward(job.control + k * f.size());
        const Index count = std::min(pass.padded_nodes(), f.nodes - pass.first_node());
        const Index at = k * f.nodes + pass.first_node();
        const double* field = pass.field();
        for (Index i = 0; i < count; ++i) job.increment[at + i] = field[i];
        if (job.state)
          for (Index i = 0; i < count; ++i) job.state[at + i] = job.background[at + i] + field[i];
      }
    }
  });
}

template <class T>
void contract(const Contraction<T>& job, Team team) {
  if (job.steps >= kSeries) return contract_series(job, team);
  adjoint_of(job.factors, job.steps, false, job.control, job.squares, team, [&](Pass<T>& pass, Index k) {
    return weigh(job, k, pass.first_node(), pass.padded_nodes(), pass.field());
  });
}

template <class T>
double misfit(Factors<T> f, const double* control, const double* innovation, const double* precision, double huber,
              double* gradient, Team team) {
  double value;
  adjoint_of(f, 1, true, gradient, &value, team, [&](Pass<T>& pass, Index) {
    const Index first = pass.first_node(), count = pass.padded_nodes();
    for (Index i = 0; i < count; i += 8) {
      prefetch(innovation, first + count + i);
      prefetch(precision, first + count + i);
    }
    pass.forward(control);
    double* field = pass.field();
    Vec loss = splat(0);
    for (Index i = 0; i < count; i += kWidth) {
      const Vec scale = load_within(precision, first + i, f.nodes);
      const Vec z = scale * (load(field + i) - load_within(innovation, first + i, f.nodes));
      const Vec clipped = min(max(z, splat(-huber)), splat(huber));
      loss = madd(clipped, madd(splat(-0.5), clipped, z), loss);
      store(field + i, scale * clipped);
    }
    return loss;
  });
  return value;
}

template void expand(const Expansion<double>&, Team);
template void expand(const Expansion<float>&, Team);
template void contract(const Contraction<double>&, Team);
template void contract(const Contraction<float>&, Team);
template double misfit(Factors<double>, const double*, const double*, const double*, double, double*, Team);
template double misfit(Factors<float>, const double*, const double*, const double*, double, double*, Team);

}  // namespace hyvar
