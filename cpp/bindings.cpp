// The Python face of the kernels. Every type, shape and index is checked here, nothing is converted,
// and the GIL is released while a kernel runs.
#include "bind_neighbours.hpp"
#include "checks.hpp"
#include "processor.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

using namespace hyvar;

namespace {

template <class T>
Packed<T> packed(Array array, Index nodes) {
  require(0 <= nodes && nodes <= extent(array, 0) * kBlock, "nodes does not fit the packed array");
  return {in<T>(array, "packed", {ceil_div(nodes, kBlock), extent(array, 1), kBlock}), nodes, extent(array, 1)};
}

template <class T>
Factors<T> factors(Array array, Index nodes, Index members) {
  require(0 < members && members < extent(array, 1), "the factors need at least one member and one mode");
  return {packed<T>(array, nodes), members};
}

// Calls f with the type that `data` stores and the type of the arithmetic. That is float only if `field` is too.
template <class F>
auto by_precision(Array data, Array field, F f) {
  if (!py::isinstance<py::array_t<float>>(data)) return f(0.0, 0.0);
  return by_storage(field, [&](auto real) { return f(0.0f, real); });
}

void bind_schur(py::module_& m) {
  m.def("expand", [](Array data, Index nodes, Index members, Array control, Optional background, Array increment,
                     Optional state, int threads) {
    require(background.has_value() == state.has_value(), "background and state go together");
    by_precision(data, control, [&](auto stored, auto real) {
      using R = decltype(real);
      const auto f = factors<decltype(stored)>(data, nodes, members);
      const Index steps = extent(control, 0);
      const Expansion<decltype(stored), R> job{f,
                                               steps,
                                               in<R>(control, "control", {steps, f.size()}),
                                               in<R>(background, "background", {steps, nodes}),
                                               out<R>(increment, "increment", {steps, nodes}),
                                               state ? out<R>(*state, "state", {steps, nodes}) : nullptr};
      run(threads, [&](Team team) { expand(job, team); });
    });
  });
  m.def("contract", [](Array data, Index nodes, Index members, Array values, Optional background, Optional precision,
                       Array control, Array squares, int threads) {
    by_precision(data, values, [&](auto stored, auto real) {
      using R = decltype(real);
      const auto f = factors<decltype(stored)>(data, nodes, members);
      const Index steps = extent(values, 0);
      const Contraction<decltype(stored), R> job{f,
                                                 steps,
                                                 in<R>(values, "values", {steps, nodes}),
                                                 in<R>(background, "background", {steps, nodes}),
                                                 in<R>(precision, "precision", {nodes}),
                                                 out(control, "control", {steps, f.size()}),
                                                 out(squares, "squares", {steps})};
      run(threads, [&](Team team) { contract(job, team); });
    });
  });
  m.def("misfit", [](Array data, Index nodes, Index members, Array control, Array innovation, Array precision,
                     double huber, Array gradient, int threads) {
    return by_precision(data, control, [&](auto stored, auto real) {
      using R = decltype(real);
      const auto f = factors<decltype(stored)>(data, nodes, members);
      const R *chi = in<R>(control, "control", {f.size()}), *d = in<R>(innovation, "innovation", {nodes}),
              *scale = in<R>(precision, "precision", {nodes});
      double value = 0, *g = out(gradient, "gradient", {f.size()});
      run(threads, [&](Team team) { value = misfit(f, chi, d, scale, huber, g, team); });
      return value;
    });
  });
  m.def("gram", [](Array data, Index nodes, Index members, Array precision, Array result, int threads) {
    by_storage(data, [&](auto zero) {
      const auto f = factors<decltype(zero)>(data, nodes, members);
      const double* scale = in(precision, "precision", {nodes});
      double* to = out(result, "result", {f.size(), f.size()});
      run(threads, [&](Team team) { gram(f, scale, to, team); });
    });
  });
  m.def("correlate", [](Array positions, Array features, Index nodes, Optional order, Array source_positions,
                        Array source_features, TaperSpec horizontal, TaperSpec vertical, Optional weights, Array result,
                        int threads) {
    require(extent(positions, 1) == 4, "positions need four rows");
    by_storage(features, [&](auto zero) {
      const Index sources = extent(source_positions, 0), steps = weights ? extent(*weights, 0) : sources;
      const Correlation<decltype(zero)> job{packed<double>(positions, nodes),
                                            packed<decltype(zero)>(features, nodes),
                                            indices(order, "order", nodes, nodes),
                                            sources,
                                            in(source_positions, "source_positions", {sources, 4}),
                                            in(source_features, "source_features", {sources, extent(features, 1)}),
                                            taper(horizontal),
                                            taper(vertical),
                                            steps,
                                            in(weights, "weights", {steps, sources}),
                                            out(result, "result", {steps, nodes})};
      run(threads, [&](Team team) { correlate(job, team); });
    });
  });
}

void bind_arrays(py::module_& m) {
  m.def("pack", [](Array source, Optional order, bool centre, double scale, Array result, Index first, int threads) {
    by_storage(result, [&](auto zero) {
      const Index count = extent(source, 0), nodes = extent(source, 1), rows = extent(result, 1);
      require(0 <= first && first <= rows - count, "the rows do not fit in the packed array");
      const double* from = in(source, "source", {count, nodes});
      const auto* sorted = indices(order, "order", nodes, nodes);
      auto* to = out<decltype(zero)>(result, "result", {ceil_div(nodes, kBlock), rows, kBlock});
      run(threads, [&](Team team) { pack(from, count, nodes, sorted, centre, scale, to, rows, first, team); });
    });
  });
  m.def("row_sums", [](Array values, Array sums, int threads) {
    const Index rows = extent(values, 0), columns = extent(values, 1);
    by_storage(values, [&](auto zero) {
      const auto* from = in<decltype(zero)>(values, "values", {rows, columns});
      double* to = out(sums, "sums", {rows});
      run(threads, [&](Team team) { row_sums(from, rows, columns, to, team); });
    });
  });
  m.def("normals", [](std::uint64_t key, Array ids, Array result, int threads) {
    const Index count = extent(ids, 0);
    const auto* from = in<std::int64_t>(ids, "ids", {count});
    double* to = out(result, "result", {count});
    run(threads, [&](Team team) { normals(key, from, count, to, team); });
  });
  m.def("sample",
        [](Array history, Array bounds, Array weights, Optional keys, Optional ids, Array result, int threads) {
          const Index steps = extent(history, 0), nodes = extent(history, 1), members = extent(result, 0);
          const auto* edges = indices(bounds, "bounds", members + 1, steps + 1);
          require(members > 0 &&
                      std::adjacent_find(edges, edges + members + 1, std::greater_equal<>()) == edges + members + 1,
                  "a group is empty");
          require(keys.has_value() == ids.has_value(), "keys and ids go together");
          const double* w = in(weights, "weights", {steps});
          const auto* key = in<std::uint64_t>(keys, "keys", {members});
          const auto* id = in<std::int64_t>(ids, "ids", {nodes});
          double* to = out(result, "result", {members, nodes});
          by_storage(history, [&](auto zero) {
            const auto* from = in<decltype(zero)>(history, "history", {steps, nodes});
            run(threads, [&](Team team) { sample(from, nodes, edges, members, w, key, id, to, team); });
          });
        });
  m.def("waves", [](Array positions, Array features, Index nodes, Optional order, Array turns, Array amplitudes,
                    Array result, int threads) {
    require(extent(positions, 1) == 4, "positions need four rows");
    by_storage(features, [&](auto zero) {
      const Index draws = extent(turns, 0), count = extent(turns, 1);
      const Waves<decltype(zero)> job{packed<double>(positions, nodes),
                                      packed<decltype(zero)>(features, nodes),
                                      indices(order, "order", nodes, nodes),
                                      draws,
                                      count,
                                      in(turns, "turns", {draws, count, 5}),
                                      in(amplitudes, "amplitudes", {draws, count, extent(features, 1)}),
                                      out(result, "result", {draws, nodes})};
      run(threads, [&](Team team) { waves(job, team); });
    });
  });
  m.def("recursive_filter", [](Array x, Array coefficients, bool reverse, int threads) {
    const Index outer = extent(x, 0), length = extent(x, 1), inner = extent(x, 2);
    double* data = out(x, "x", {outer, length, inner});
    const double* c = in(coefficients, "coefficients", {4});
    run(threads, [&](Team team) { recursive_filter(data, outer, length, inner, c, reverse, team); });
  });
  m.def("tridiagonal", [](Array x, Array pivots, Array ratios, int threads) {
    const Index rows = extent(x, 0), lines = extent(x, 1), length = extent(x, 2);
    double* data = out(x, "x", {rows, lines, length});
    const double *d = in(pivots, "pivots", {lines * length}), *e = in(ratios, "ratios", {lines * length - 1});
    run(threads, [&](Team team) { tridiagonal(data, rows, lines, length, d, e, team); });
  });
  m.def("letkf", [](Array anomalies, Array observed, Array innovation, Array indptr, Array columns, Array weights,
                    Array result, int threads) {
    const Index members = extent(anomalies, 0), nodes = extent(anomalies, 1);
    const Index count = extent(observed, 0), entries = extent(columns, 0);
    const LocalAnalyses job{members,
                            nodes,
                            count,
                            in(anomalies, "anomalies", {members, nodes}),
                            in(observed, "observed", {count, members}),
                            in(innovation, "innovation", {count}),
                            indices(indptr, "indptr", nodes + 1, entries + 1),
                            indices(columns, "indices", entries, count),
                            in(weights, "weights", {entries}),
                            out(result, "result", {members, nodes})};
    require(members > 1, "the LETKF needs at least two members");
    require(std::is_sorted(job.indptr, job.indptr + nodes + 1), "indptr must not decrease");
    run(threads, [&](Team team) { letkf(job, team); });
  });
}

}  // namespace

PYBIND11_MODULE(HYVAR_MODULE, m) {
  bind_schur(m);
  bind_arrays(m);
  bind_trees(m);
  bind_systems(m);
  m.def("instruction_sets", instruction_sets);
#ifdef _OPENMP
  m.attr("openmp") = true;
  m.def("max_threads", [] { return omp_get_max_threads(); });
#else
  m.attr("openmp") = false;
  m.def("max_threads", [] { return 1; });
#endif
}
