// The Python face of the kernels for many readings. A tree, a tiling and a list are each checked in full.
#pragma once

#include "checks.hpp"
#include "neighbours.hpp"

namespace hyvar {

using ListPair = const std::pair<py::array, py::array>&;
using TermSpec = std::pair<Index, std::vector<std::pair<std::decay_t<TaperSpec>, int>>>;
using ModelSpec = const std::pair<std::vector<Index>, std::vector<TermSpec>>&;

constexpr Index kInts = sizeof(Box) / sizeof(Int);

inline bool on_lattice(const Int* data, Index count) {
  Int bits = 0;
  for (Index i = 0; i < count; ++i) bits |= data[i];
  return bits >> 24 == 0;
}

inline Lattice lattice(Array array) {
  const Index axes = extent(array, 0), count = extent(array, 1);
  const Int* data = in<Int>(array, "positions", {axes, count});
  require(axes <= kAxes && count < (1 << 30) && on_lattice(data, axes * count), "the positions do not fit the lattice");
  return {data, axes, count};
}

// Rows that each begin with a box.
template <class T>
const T* boxed(Array array, const char* name) {
  constexpr Index width = sizeof(T) / sizeof(Int);
  const Index count = extent(array, 0);
  const Int* data = in<Int>(array, name, {count, width});
  bool sound = true;
  for (Index i = 0; i < count; ++i) sound &= on_lattice(data + i * width, kInts);
  require(sound, "a box does not fit the lattice");
  return reinterpret_cast<const T*>(data);
}

inline const Cell* tree(Array array) {
  const Cell* cells = boxed<Cell>(array, "cells");
  const Index total = extent(array, 0), points = (total + 1) / 2;
  bool sound = total % 2 == 1 && cells[0].count == points;
  for (Index c = 0; sound && c < total; ++c) {
    const Index count = cells[c].count;
    sound = count > 0 && c + 2 * count - 1 <= total && 0 <= cells[c].first && cells[c].first < points &&
            0 <= cells[c].representative && cells[c].representative < points;
    if (sound && count > 1) {
      const Index left = cells[c + 1].count;
      sound = 0 < left && left < count && cells[c + 2 * left].count == count - left;
    }
  }
  require(sound, "the cells are not a tree");
  return cells;
}

inline const Int* small_indices(Array array, const char* name, Index count, Index limit) {
  const Int* data = in<Int>(array, name, {count});
  Int outside = 0;
  for (Index i = 0; i < count; ++i) outside |= data[i] | (static_cast<Int>(limit - 1) - std::max(data[i], 0));
  require(outside >= 0, std::string(name) + " has an index out of range");
  return data;
}

inline Lists lists(ListPair pair, Index limit) {
  const Index count = extent(pair.first, 0) - 1, total = extent(pair.second, 0);
  const std::int64_t* starts = indices(pair.first, "starts", count + 1, total + 1);
  require(count >= 0 && starts[0] == 0 && starts[count] == total && std::is_sorted(starts, starts + count + 1),
          "the starts do not fit the lists");
  return {count, starts, small_indices(pair.second, "a list", total, limit)};
}

inline Conditionals conditionals(ListPair neighbours, Index readings, ListPair members, Index places) {
  const Conditionals groups{lists(neighbours, readings), lists(members, places)};
  require(groups.neighbours.count == groups.members.count, "every group needs neighbours and members");
  return groups;
}

// An array that owns the vector's memory.
template <class T, class Stored>
py::array adopt(std::vector<Stored>&& values, std::vector<Index> shape) {
  auto* kept = new std::vector<Stored>(std::move(values));
  const py::capsule owner(kept, [](void* own) { delete static_cast<std::vector<Stored>*>(own); });
  return py::array_t<T>(shape, reinterpret_cast<const T*>(kept->data()), owner);
}

inline py::tuple adopt(NewLists&& made) {
  const Index count = made.starts.size(), total = made.items.size();
  return py::make_tuple(adopt<std::int64_t>(std::move(made.starts), {count}),
                        adopt<Int>(std::move(made.items), {total}));
}

inline PairModel pair_model(ModelSpec spec) {
  PairModel model{static_cast<Index>(spec.first.size()), {0}, {}};
  require(!spec.second.empty(), "the model needs a term");
  for (const Index width : spec.first) {
    require(width == 1 || width == 3, "a direction has one coordinate or three");
    model.edges.push_back(model.edges.back() + width);
  }
  for (const auto& [features, correlations] : spec.second) {
    require(0 < features && features < (1 << 24), "a term needs features");
    model.terms.push_back({features, {}});
    for (const auto& [shape, direction] : correlations) {
      require(0 <= direction && direction < model.directions, "a correlation has no such direction");
      model.terms.back().correlations.emplace_back(taper(shape), direction);
    }
  }
  return model;
}

inline Readings readings_of(const PairModel& model, Array table, Array noise) {
  const Index count = extent(table, 0), layers = extent(table, 1);
  require(layers > 0, "a reading needs a point");
  return {in(table, "table", {count, layers, model.row()}), in(noise, "noise", {count}), count, layers};
}

inline void bind_trees(py::module_& m) {
  m.def("build_tree", [](Array positions, Array cells, Array order, int threads) {
    const Lattice points = lattice(positions);
    require(points.count > 0, "a tree needs a point");
    auto* to = reinterpret_cast<Cell*>(out<Int>(cells, "cells", {2 * points.count - 1, sizeof(Cell) / sizeof(Int)}));
    Int* sorted = out<Int>(order, "order", {points.count});
    run(threads, [&](Team team) { build_tree(points, to, sorted, team); });
  });
  m.def("nearest", [](Array cells, Optional far, Optional keys, Optional barred, Array boxes, Index outside,
                      Index spread, Index most, int threads) {
    const Index total = extent(cells, 0), points = (total + 1) / 2, count = extent(boxes, 0);
    require(keys.has_value() == barred.has_value(), "keys and barred go together");
    require(0 < outside && outside <= most && most < (1 << 30), "the counts are out of range");
    const Search job{tree(cells),
                     points,
                     in<std::int64_t>(far, "far", {total}),
                     in<Int>(keys, "keys", {points}),
                     in<Int>(barred, "barred", {count, 2}),
                     boxed<Box>(boxes, "boxes"),
                     count,
                     outside,
                     spread,
                     most};
    NewLists made;
    run(threads, [&](Team team) { made = nearest(job, team); });
    return adopt(std::move(made));
  });
  m.def("cover", [](Array cells, Array weights, Optional mixed, Array boxes, Array wanted, int within, int threads) {
    const Index total = extent(cells, 0), count = extent(boxes, 0);
    const Covering job{tree(cells),
                       in(weights, "weights", {total}),
                       in<bool>(mixed, "mixed", {total}),
                       boxed<Box>(boxes, "boxes"),
                       in<Int>(wanted, "wanted", {count}),
                       count,
                       within};
    NewLists made;
    run(threads, [&](Team team) { made = cover(job, team); });
    return adopt(std::move(made));
  });
  m.def("cut_tiles", [](Array cells, Array whole, Index most, int threads) {
    require(extent(whole, 0) == 1 && most > 0 && most < (1 << 24), "tiles are cut from one box, and hold a point");
    const Cell* from = tree(cells);
    const Box box = *boxed<Box>(whole, "whole");
    require(std::equal(box.low, box.low + kAxes, box.high, std::less_equal<>()), "the box is empty");
    std::vector<Patch> made;
    run(threads, [&](Team team) { made = cut_tiles(from, box, most, team); });
    const Index count = made.size();
    return adopt<Int>(std::move(made), {count, sizeof(Patch) / sizeof(Int)});
  });
  m.def("locate", [](Array tiles, Array positions, int threads) {
    const Patch* own = boxed<Patch>(tiles, "tiles");
    const Index count = extent(tiles, 0);
    bool sound = count > 0;
    for (Index t = 0; t < count; ++t)
      sound &= 0 <= own[t].axis && own[t].axis < kAxes && (!own[t].right || (t < own[t].right && own[t].right < count));
    require(sound, "the tiles are not a tree");
    const Lattice points = lattice(positions);
    NewLists made;
    run(threads, [&](Team team) { made = locate(own, count, points, team); });
    return adopt(std::move(made));
  });
  m.def("spread_out", [](Array boxes, ListPair members, Array positions, Optional cells, Array chosen, int threads) {
    const Lattice points = lattice(positions);
    const Lists own = lists(members, points.count);
    require(extent(boxes, 0) == own.count, "every box needs members");
    const Box* from = boxed<Box>(boxes, "boxes");
    const Cell* near = cells ? tree(*cells) : nullptr;
    Int* to = out<Int>(chosen, "chosen", {own.count, kParts});
    run(threads, [&](Team team) { spread_out(from, own, points, near, to, team); });
  });
}

inline void bind_systems(py::module_& m) {
  m.def("summarise", [](ModelSpec spec, Array table, Array noise, Array cells, Array order, Array means, Array errors,
                        Array mixed, int threads) {
    const PairModel model = pair_model(spec);
    const Readings readings = readings_of(model, table, noise);
    const Index total = 2 * readings.count - 1;
    require(extent(cells, 0) == total, "the tree is not that of the readings");
    const Cell* from = tree(cells);
    const Int* sorted = small_indices(order, "order", readings.count, readings.count);
    double *to = out(means, "means", {total, readings.layers, model.row()}), *wide = out(errors, "errors", {total});
    bool* marks = out<bool>(mixed, "mixed", {total});
    run(threads, [&](Team team) { summarise(model, readings, from, sorted, to, wide, marks, team); });
  });
  m.def("condition", [](ModelSpec spec, Array table, Array noise, ListPair neighbours, ListPair members,
                        Array coefficients, int threads) {
    const PairModel model = pair_model(spec);
    const Readings readings = readings_of(model, table, noise);
    const Conditionals groups = conditionals(neighbours, readings.count, members, readings.count);
    double* to = out(coefficients, "coefficients", {groups.offsets().back()});
    run(threads, [&](Team team) { condition(model, readings, groups, to, team); });
  });
  m.def("sweep", [](int kind, ListPair neighbours, ListPair members, Array coefficients, Array rows, Array result,
                    int threads) {
    require(0 <= kind && kind <= static_cast<int>(Sweep::kCovariance), "unknown sweep");
    const Index count = extent(rows, 0), width = extent(rows, 1);
    const Conditionals groups = conditionals(neighbours, width, members, width);
    const double *blocks = in(coefficients, "coefficients", {groups.offsets().back()}),
                 *from = in(rows, "rows", {count, width});
    const bool square = kind >= static_cast<int>(Sweep::kPrecision);
    double* to = out(result, "result", {count, square ? width : extent(members.second, 0)});
    run(threads, [&](Team team) { sweep(static_cast<Sweep>(kind), groups, blocks, from, count, width, to, team); });
  });
  m.def("predict", [](ModelSpec spec, Array table, Array noise, ListPair neighbours, ListPair members,
                      Array coordinates, Array features, Optional values, Array result, int threads) {
    const PairModel model = pair_model(spec);
    const Readings readings = readings_of(model, table, noise);
    const Index places = extent(coordinates, 1), steps = values ? extent(*values, 0) : 0;
    const Index scales = values ? extent(features, 0) : model.features();
    const Prediction job{conditionals(neighbours, readings.count, members, places),
                         places,
                         in(coordinates, "coordinates", {model.coordinates(), places}),
                         in(features, "features", {scales, places}),
                         steps,
                         scales,
                         in(values, "values", {steps, scales, readings.count}),
                         out(result, "result", {values ? steps : 1, places})};
    run(threads, [&](Team team) { predict(model, readings, job, team); });
  });
}

}  // namespace hyvar
