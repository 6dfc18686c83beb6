// The kernels' interface: plain pointers and sizes. Arrays are C-ordered; optional ones may be null.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace hyvar {

using Index = std::ptrdiff_t;

// Nodes are stored in blocks of this many, so that all of a block's rows are contiguous.
constexpr Index kBlock = 32;

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// How a kernel may run. `interrupted` is polled on the calling thread; true ends it with Interrupted.
struct Team {
  int threads;
  bool (*interrupted)();
};
struct Interrupted {};

// A (blocks, rows, kBlock) array. The last block is padded with zeros.
template <class T>
struct Packed {
  const T* data;
  Index nodes, rows;
  Index blocks() const { return ceil_div(nodes, kBlock); }
  const T* block(Index b) const { return data + b * rows * kBlock; }
};

// The factors of V[i, (j, l)] = X[i, j] L[i, l]. Each block has the rows of X, then those of L.
template <class T>
struct Factors : Packed<T> {
  Index members;
  Index modes() const { return this->rows - members; }
  Index size() const { return members * modes(); }
};

// packed[:, first:first + count] = scale * (source[:, order] - its mean over rows, if `centre`); NaN -> 0.
template <class T>
void pack(const double* source, Index count, Index nodes, const std::int64_t* order, bool centre, double scale,
          T* packed, Index rows, Index first, Team team);

// The sum of each row: one read of the array, which also finds the rows that are not finite.
template <class T>
void row_sums(const T* values, Index rows, Index columns, double* sums, Team team);

// In the next three, T is the type that the factors are stored in, and R that of the fields and the arithmetic.
// Sums over nodes are carried on in double after a few hundred terms at most.

// increment[k] = V control[k], and state[k] = background[k] + increment[k] if `state` is given.
template <class T, class R>
struct Expansion {
  Factors<T> factors;
  Index steps;
  const R *control, *background;
  R *increment, *state;
};
template <class T, class R>
void expand(const Expansion<T, R>& job, Team team);
template <class T, class R>
void expand_series(const Expansion<T, R>& job, Team team);

// With z = precision * (values[k] - background[k]), where NaN counts as zero if `precision` is given:
// control[k] = V^T (precision * z) and squares[k] = |z|^2.
template <class T, class R>
struct Contraction {
  Factors<T> factors;
  Index steps;
  const R *values, *background, *precision;
  double *control, *squares;
};
template <class T, class R>
void contract(const Contraction<T, R>& job, Team team);
template <class T, class R>
void contract_series(const Contraction<T, R>& job, Team team);

// The Huber loss of precision * (V control - innovation) and its gradient, in one pass.
template <class T, class R>
double misfit(Factors<T> factors, const R* control, const R* innovation, const R* precision, double huber,
              double* gradient, Team team);

// V^T diag(precision^2) V.
template <class T>
void gram(Factors<T> factors, const double* precision, double* out, Team team);

enum class Shape { kOne, kGaspariCohn, kCosine, kInverseQuadratic, kAutoRegressive };

// A function of distance / scale. kAutoRegressive is polynomial(z) exp(-z), highest power first.
struct Taper {
  Shape shape;
  double scale;
  std::vector<double> polynomial;
};

// C[s, i] = horizontal(|h_s - h_i|) vertical(|v_s - v_i|) (features_s . features_i), or without the
// last factor when there are no features. out = weights C, or C itself when `weights` is null.
// Packed node i is column order[i] of `out`.
template <class T>
struct Correlation {
  Packed<double> positions;  // three horizontal rows, then the vertical one
  Packed<T> features;
  const std::int64_t* order;
  Index sources;
  const double *source_positions, *source_features;
  Taper horizontal, vertical;
  Index steps;
  const double* weights;
  double* out;
};
template <class T>
void correlate(const Correlation<T>& job, Team team);

// out[k, i] = the sum over `count` waves w of cos(2 pi turns[k, w] . (positions_i, 1)) (amplitudes[k, w] . features_i).
// Packed node i is column order[i] of `out`.
template <class T>
struct Waves {
  Packed<double> positions;
  Packed<T> features;
  const std::int64_t* order;
  Index draws, count;
  const double *turns, *amplitudes;
  double* out;
};
template <class T>
void waves(const Waves<T>& job, Team team);

// One standard normal for each id, which depends on nothing but the key and the id.
void normals(std::uint64_t key, const std::int64_t* ids, Index count, double* out, Team team);

// Member j is the weighted mean of history rows [bounds[j], bounds[j + 1]). With `keys`, each node also
// gets the rows' weighted standard deviation times the normal of (keys[j], ids[node]).
template <class T>
void sample(const T* history, Index nodes, const std::int64_t* bounds, Index members, const double* weights,
            const std::uint64_t* keys, const std::int64_t* ids, double* out, Team team);

// y[i] = c[0] x[i] + c[1] y[i - 1] + c[2] y[i - 2] + c[3] y[i - 3], in place along the middle axis.
void recursive_filter(double* x, Index outer, Index length, Index inner, const double* c, bool reverse, Team team);

// x[row, line] = (L D L^T)^-1 x[row, line], in place, where D = pivots[line] and L has ones on its diagonal and
// ratios[line] below it. The ratios are laid out like the pivots, but the very last is left off.
void tridiagonal(double* x, Index rows, Index lines, Index length, const double* pivots, const double* ratios,
                 Team team);

// One ensemble transform for each node, from the observations and weights in its row of a CSR matrix.
struct LocalAnalyses {
  Index members, nodes, observations;
  const double *anomalies, *observed, *innovation;
  const std::int64_t *indptr, *indices;
  const double* weights;
  double* out;
};
void letkf(const LocalAnalyses& job, Team team);

}  // namespace hyvar
