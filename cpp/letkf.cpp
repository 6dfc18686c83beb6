// Local analyses of the LETKF (Hunt, Kostelich and Szunyogh, "Efficient Data Assimilation for
// Spatiotemporal Chaos: a Local Ensemble Transform Kalman Filter").
//
// With A = I + Y^T W Y / (N - 1), a node with anomalies x needs only A^-1 x and A^-1/2 x, so there is no
// eigendecomposition. A is reduced to tridiagonal form, and the trapezoid rule is applied to
//     A^-1/2 = (2 / pi) * integral over u > 0 of cosh(u) (A + sinh(u)^2)^-1,
// which costs one tridiagonal solve a point. Its error is exp(-pi^2 / spacing) for eigenvalues >= 1.
#include <Eigen/Eigenvalues>
#include <cmath>

#include "parallel.hpp"
#include "simd.hpp"

namespace hyvar {
namespace {

using Eigen::MatrixXd;
using Eigen::VectorXd;

class InverseRoot {
 public:
  explicit InverseRoot(Index size) : ratio_(size * kBatch), forward_(size * kBatch), total_(size * kWidth) {
    for (Index k = 0; k < kMostPoints; ++k) {
      shift_[k] = std::pow(std::sinh(k * kSpacing), 2);
      weight_[k] = (k ? 1 : 0.5) * kFactor * std::cosh(k * kSpacing);
    }
  }

  // root = T^-1/2 x and inverse = T^-1 x, for the tridiagonal T with eigenvalues in [1, largest].
  void apply(const VectorXd& diagonal, const VectorXd& below, double largest, const VectorXd& x, VectorXd& root,
             VectorXd& inverse) {
    const Index size = x.size();
    const double needed = (12 + 0.5 * std::log(largest)) / kSpacing;
    const Index points = needed < kMostPoints ? round_up(static_cast<Index>(needed), kBatch) : kMostPoints;
    double *ratio = ratio_.data(), *forward = forward_.data(), *total = total_.data();
    std::fill_n(total, size * kWidth, 0.0);
    for (Index k = 0; k < points; k += kBatch) {
      for (Index i = 0; i < size; ++i) {
        for (Index v = 0, at = i * kBatch; v < kBatch; v += kWidth, at += kWidth) {
          const Vec shift = load(shift_ + k + v);
          Vec pivot = splat(diagonal[i]) + shift, right = splat(x[i]);
          if (i) {
            pivot = pivot - splat(below[i - 1]) * load(ratio + at - kBatch);
            right = right - splat(below[i - 1]) * load(forward + at - kBatch);
          }
          // No pivot is below the smallest eigenvalue, whatever rounding says.
          const Vec reciprocal = splat(1) / max(pivot, splat(1) + shift);
          store(ratio + at, splat(i + 1 < size ? below[i] : 0) * reciprocal);
          store(forward + at, right * reciprocal);
        }
      }
      for (Index i = size - 1; i >= 0; --i) {
        for (Index v = 0, at = i * kBatch; v < kBatch; v += kWidth, at += kWidth) {
          if (i + 1 < size) store(forward + at, load(forward + at) - load(ratio + at) * load(forward + at + kBatch));
          store(total + i * kWidth, madd(load(weight_ + k + v), load(forward + at), load(total + i * kWidth)));
        }
        if (k == 0) inverse[i] = forward[i * kBatch];
      }
    }
    // Past the last point the integrand is 2 exp(-u), whatever T is.
    const double tail = 2 * kFactor * std::exp(-points * kSpacing) / (1 - std::exp(-kSpacing));
    for (Index i = 0; i < size; ++i) root[i] = sum(load(total + i * kWidth)) + tail * x[i];
  }

 private:
  static constexpr Index kBatch = 16, kMostPoints = 192;
  static constexpr double kSpacing = 0.3, kFactor = 2 * kSpacing / 3.14159265358979323846;
  double shift_[kMostPoints], weight_[kMostPoints];
  Buffer ratio_, forward_, total_;
};

}  // namespace

void letkf(const LocalAnalyses& job, Team team) {
  const Index size = job.members;
  const double typical = 1.0 * job.indptr[job.nodes] / std::max<Index>(job.nodes, 1);
  const Eigen::Map<const MatrixXd> observed(job.observed, size, job.observations);
  Loop(job.nodes, size * (size * (2.0 * size + typical) + 600), team).run([&](Loop::Share& share) {
    InverseRoot solver(size);
    Eigen::Tridiagonalization<MatrixXd> reduced(size);
    MatrixXd hessian(size, size), local;
    VectorXd x(size), pull(size), root(size), inverse(size), diagonal(size), below(size - 1);
    const auto reflect = [&](VectorXd& vector, Index k) {
      const auto essential = reduced.packedMatrix().col(k).tail(size - k - 2);
      const double amount =
          reduced.householderCoefficients()[k] * (vector[k + 1] + essential.dot(vector.tail(size - k - 2)));
      vector[k + 1] -= amount;
      vector.tail(size - k - 2) -= amount * essential;
    };
    for (Index node; share.next(node);) {
      for (Index j = 0; j < size; ++j) root[j] = x[j] = job.anomalies[j * job.nodes + node];
      const Index first = job.indptr[node], count = job.indptr[node + 1] - first;
      double shift = 0;
      if (count) {
        if (local.cols() < count) local.resize(size, count);
        pull.setZero();
        for (Index k = 0; k < count; ++k) {
          const Index which = job.indices[first + k];
          const double scale = std::sqrt(job.weights[first + k] / (size - 1));
          local.col(k) = scale * observed.col(which);
          pull += scale * job.innovation[which] * local.col(k);
        }
        hessian.setIdentity();
        hessian.selfadjointView<Eigen::Lower>().rankUpdate(local.leftCols(count));
        reduced.compute(hessian);
        diagonal = reduced.diagonal();
        below = reduced.subDiagonal();
        for (Index k = 0; k + 1 < size; ++k) reflect(x, k), reflect(pull, k);
        solver.apply(diagonal, below, hessian.trace(), x, root, inverse);
        shift = inverse.dot(pull);
        for (Index k = size - 2; k >= 0; --k) reflect(root, k);
      }
      for (Index j = 0; j < size; ++j) job.out[j * job.nodes + node] = root[j] + shift;
    }
  });
}

}  // namespace hyvar
