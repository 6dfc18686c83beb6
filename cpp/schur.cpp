// The Schur-localised root for one step at a time: V, its adjoint, and both fused as cost and gradient.
#include <limits>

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

// out[:4 vectors] += the sum over `Rows` modes of mode * (X control). Four vectors of floats may span two blocks, of
// which the second starts `gap` after the first.
template <int Rows, class T, class R>
Lookahead forward_tile(const T* x, Index members, const T* mode, Index gap, const R* chi, Index modes, R* out,
                       Lookahead ahead) {
  constexpr int kLanes = Simd<R>::kLanes;
  const auto vector = [=](const T* row, int v) {
    return load_as<R>(row + v * kLanes / kBlock * gap + v * kLanes % kBlock);
  };
  Tile<Rows, 4, R> tile;
  tile.clear();
  for (const T* end = x + members * kBlock; x != end; x += kBlock, chi += modes) {
    ahead.step();
    tile.add_outer([=](int m) { return splat_as(chi[m]); }, [=](int v) { return vector(x, v); });
  }
  HYVAR_UNROLL
  for (int v = 0; v < 4; ++v) {
    Simd<R> total = load_as<R>(out + v * kLanes);
    HYVAR_UNROLL
    for (int m = 0; m < Rows; ++m) total = madd(tile.at[m][v], vector(mode + m * kBlock, v), total);
    store(out + v * kLanes, total);
  }
  return ahead;
}

// sums[m][j][:] += X[j] * mode[m] * field over some blocks, for `Rows` modes and every member.
template <int Rows, class T, class R>
Lookahead adjoint_tiles(const T* x, Index members, const T* mode, Index blocks, Index stride, const R* field,
                        R* weighted, R* sums, Lookahead ahead) {
  constexpr int kLanes = Simd<R>::kLanes;
  for (Index b = 0; b < blocks; ++b) {
    for (Index i = 0; i < kBlock; i += kLanes) {
      const Simd<R> e = load_as<R>(field + b * kBlock + i);
      for (int m = 0; m < Rows; ++m)
        store(weighted + (b * kBlock + i) * Rows + m * kLanes, load_as<R>(mode + b * stride + m * kBlock + i) * e);
    }
  }
  in_groups<4>(members, [=, address = &ahead](auto columns, Index j) {
    Lookahead next = *address;
    Tile<Rows, columns, R> tile;
    tile.read(sums + j * kLanes, members * kLanes);
    const R* w = weighted;
    for (Index b = 0; b < blocks; ++b) {
      const T* row = x + b * stride + j * kBlock;
      HYVAR_ROLLED
      for (const T* end = row + kBlock; row != end; row += kLanes, w += Rows * kLanes) {
        next.step();
        tile.add_outer([=](int m) { return load_as<R>(w + m * kLanes); },
                       [=](int v) { return load_as<R>(row + v * kBlock); });
      }
    }
    tile.write(sums + j * kLanes, members * kLanes);
    *address = next;
  });
  return ahead;
}

// One part's pass over chunks of whole blocks.
template <class T, class R>
class Pass {
 public:
  static constexpr int kLanes = Simd<R>::kLanes;

  // The adjoint keeps a vector of partial sums for each control variable. When those outgrow the
  // first-level cache, a longer chunk spreads the cost of visiting them.
  static Index chunk_blocks(const Factors<T>& f) { return (f.size() * kWidth > 2048 ? 4 : 2) * kLanes / kWidth; }
  static Index chunks(const Factors<T>& f) { return ceil_div(f.blocks(), chunk_blocks(f)); }
  static double work(const Factors<T>& f, Index products) {
    return 1.0 * chunk_blocks(f) * kBlock * (products * f.size() + 4 * f.rows) * kWidth / kLanes;
  }

  Pass(const Factors<T>& f, bool forward, bool adjoint)
      : f_(f), capacity_(chunk_blocks(f)), field_(capacity_ * kBlock), weighted_(capacity_ * kBlock * kShortRows) {
    const Index tiles = ceil_div(f.modes(), kShortRows), vectors = capacity_ * kBlock / kLanes;
    const Index steps = tiles * (forward * f.members * vectors / 4 + adjoint * ceil_div(f.members, 4) * vectors);
    ahead_.stride = ceil_div(capacity_ * f.rows * kBlock * sizeof(T), steps);
  }

  void move_to(Index chunk) {
    first_ = chunk * capacity_;
    blocks_ = std::min(capacity_, f_.blocks() - first_);
    ahead_.address = reinterpret_cast<std::uintptr_t>(f_.block(first_ + blocks_));
  }
  Index first_node() const { return first_ * kBlock; }
  Index padded_nodes() const { return blocks_ * kBlock; }
  R* field() { return field_.data(); }

  // field = V control, as the row sum of L * (X control).
  void forward(const R* control) {
    const Index members = f_.members, modes = f_.modes();
    std::fill_n(field(), capacity_ * kBlock, R{0});
    for (Index at = 0; at < padded_nodes(); at += 4 * kLanes) {
      const T* x = f_.block(first_ + at / kBlock) + at % kBlock;
      const Index gap = at + kBlock < padded_nodes() ? f_.rows * kBlock : 0;
      in_groups<kShortRows>(modes, [&](auto rows, Index l) {
        ahead_ =
            forward_tile<rows>(x, members, x + (members + l) * kBlock, gap, control + l, modes, field() + at, ahead_);
      });
    }
  }

  // sums[l][j][:] += X^T (L * field), leaving the last reduction across a vector to `drain`.
  void adjoint(R* sums) {
    const Index members = f_.members;
    const T* x = f_.block(first_);
    in_groups<kShortRows>(f_.modes(), [&](auto rows, Index l) {
      ahead_ = adjoint_tiles<rows>(x, members, x + (members + l) * kBlock, blocks_, f_.rows * kBlock, field(),
                                   weighted_.data(), sums + l * members * kLanes, ahead_);
    });
  }

  // Moves the sums to `control`, adding to what is there.
  void drain(R* sums, double* control) const {
    for (Index l = 0; l < f_.modes(); ++l) {
      for (Index j = 0; j < f_.members; ++j, sums += kLanes) {
        control[j * f_.modes() + l] += sum(load_as<R>(sums));
        store(sums, splat_as<R>(0));
      }
    }
  }

 private:
  Factors<T> f_;
  Index capacity_, first_ = 0, blocks_ = 0;
  Scratch<R> field_, weighted_;
  Lookahead ahead_{};
};

// Runs fill(pass, step) and then the adjoint for each chunk and step. `fill` leaves the adjoint's input
// in the pass's field and returns terms of that step's total.
template <class R, class T, class Fill>
void adjoint_of(const Factors<T>& f, Index steps, bool forward, double* control, double* totals, Team team, Fill fill) {
  using Own = Pass<T, R>;
  const Index size = f.size(), lanes = Own::kLanes;
  // A lane of floats takes only so many terms before it is added to a double.
  const Index terms = std::is_same_v<R, float> ? 256 : Index{1} << 30;
  const Index drain_every = terms / (Own::chunk_blocks(f) * kBlock / lanes);
  std::fill_n(control, steps * size, 0.0);
  std::fill_n(totals, steps, 0.0);
  Sum(Own::chunks(f), Own::work(f, steps * (1 + forward)), 200.0 * steps * size, team)
      .run(
          [&](Loop::Share& share) {
            Own pass(f, forward, true);
            Scratch<R> sums(steps * size * lanes);
            std::vector<double> part(steps * (size + 1));
            const auto drain = [&] {
              for (Index k = 0; k < steps; ++k) pass.drain(sums.data() + k * size * lanes, &part[k * size]);
            };
            for (Index chunk, done = 1; share.next(chunk); ++done) {
              for (Index k = 0; k < steps; ++k) {
                pass.move_to(chunk);
                part[steps * size + k] += sum(fill(pass, k));
                pass.adjoint(sums.data() + k * size * lanes);
              }
              if (done % drain_every == 0) drain();
            }
            drain();
            return part;
          },
          [&](const std::vector<double>& part) {
            for (Index c = 0; c < steps * size; ++c) control[c] += part[c];
            for (Index k = 0; k < steps; ++k) totals[k] += part[steps * size + k];
          });
}

}  // namespace

template <class T, class R>
void expand(const Expansion<T, R>& job, Team team) {
  if (job.steps >= kSeries) return expand_series(job, team);
  const Factors<T>& f = job.factors;
  Loop(Pass<T, R>::chunks(f), Pass<T, R>::work(f, job.steps), team).run([&](Loop::Share& share) {
    Pass<T, R> pass(f, true, false);
    for (Index chunk; share.next(chunk);) {
      for (Index k = 0; k < job.steps; ++k) {
        pass.move_to(chunk);
        pass.forward(job.control + k * f.size());
        const Index count = std::min(pass.padded_nodes(), f.nodes - pass.first_node());
        const Index at = k * f.nodes + pass.first_node();
        const R* field = pass.field();
        for (Index i = 0; i < count; ++i) job.increment[at + i] = field[i];
        if (job.state)
          for (Index i = 0; i < count; ++i) job.state[at + i] = job.background[at + i] + field[i];
      }
    }
  });
}

template <class T, class R>
void contract(const Contraction<T, R>& job, Team team) {
  if (job.steps >= kSeries) return contract_series(job, team);
  adjoint_of<R>(job.factors, job.steps, false, job.control, job.squares, team, [&](Pass<T, R>& pass, Index k) {
    return weigh(job, k, pass.first_node(), pass.padded_nodes(), pass.field());
  });
}

template <class T, class R>
double misfit(Factors<T> f, const R* control, const R* innovation, const R* precision, double huber, double* gradient,
              Team team) {
  const R limit = static_cast<R>(std::min<double>(huber, std::numeric_limits<R>::max()));
  double value;
  adjoint_of<R>(f, 1, true, gradient, &value, team, [&](Pass<T, R>& pass, Index) {
    const Index first = pass.first_node(), count = pass.padded_nodes();
    for (Index i = 0; i < count; i += 64 / sizeof(R)) {
      prefetch(innovation, first + count + i);
      prefetch(precision, first + count + i);
    }
    pass.forward(control);
    R* field = pass.field();
    Simd<R> loss = splat_as<R>(0);
    for (Index i = 0; i < count; i += Simd<R>::kLanes) {
      const Simd<R> scale = load_within(precision, first + i, f.nodes);
      const Simd<R> z = scale * (load_as<R>(field + i) - load_within(innovation, first + i, f.nodes));
      const Simd<R> clipped = min(max(z, splat_as(-limit)), splat_as(limit));
      loss = madd(clipped, madd(splat_as<R>(-0.5), clipped, z), loss);
      store(field + i, scale * clipped);
    }
    return loss;
  });
  return value;
}

#define HYVAR_INSTANTIATE(T, R)                           \
  template void expand(const Expansion<T, R>&, Team);     \
  template void contract(const Contraction<T, R>&, Team); \
  template double misfit(Factors<T>, const R*, const R*, const R*, double, double*, Team)
HYVAR_INSTANTIATE(double, double);
HYVAR_INSTANTIATE(float, double);
HYVAR_INSTANTIATE(float, float);
#undef HYVAR_INSTANTIATE

}  // namespace hyvar
