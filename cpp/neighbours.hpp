// The interface of the kernels for many readings: finding neighbours, and the small systems that they form.
#pragma once

#include "kernels.hpp"

namespace hyvar {

// ---- Geometry. Positions are integers below 2^24, so every processor breaks a tie in the same way.

constexpr int kAxes = 4;
using Int = std::int32_t;

// A (axes, count) array of positions, with at most kAxes rows.
struct Lattice {
  const Int* data;
  Index axes, count;
  Int at(Index point, int axis) const { return axis < axes ? data[axis * count + point] : 0; }
};

struct Box {
  Int low[kAxes], high[kAxes];
};

// A binary tree has 2 count - 1 cells, each followed by its left half and then its right half. A cell holds the points
// order[first:first + count], at so many `distinct` positions. Its representative is that of one of its halves,
// whichever is nearer its centre.
struct Cell {
  Box box;
  Int first, count, representative, distinct;
};

// Halves the points' bounding box along its longest side, again and again.
void build_tree(Lattice points, Cell* cells, Int* order, Team team);

// Lists of indices: list i is items[starts[i]:starts[i + 1]].
struct Lists {
  Index count;
  const std::int64_t* starts;
  const Int* items;
  Index size(Index i) const { return starts[i + 1] - starts[i]; }
  double mean_size() const { return count ? 1.0 * starts[count] / count : 0; }
  const Int* operator[](Index i) const { return items + starts[i]; }
};
struct NewLists {
  std::vector<std::int64_t> starts;
  std::vector<Int> items;
};

// For each box, the cells within it and the `outside` nearest others, but at most `most`, in the tree's order. A cell
// stands for its points if it has one, or if its squared distance is at least its entry in `far`. Its representative's
// key must lie outside the box's `barred` range [from, to).
//
// So that a crowd cannot take every place, the number grows by a quarter at a time until the cells lie in `spread`
// clumps. A clump is a largest cell whose diagonal is at most a sixth of the box's.
struct Search {
  const Cell* cells;
  Index points;
  const std::int64_t* far;
  const Int *keys, *barred;
  const Box* boxes;
  Index count, outside, spread, most;
};
NewLists nearest(const Search& job, Team team);

// For each box, cells that between them hold every point: small ones near it, and larger ones further off. From the
// root on, the cell with the greatest weight / distance^4 is halved, until `wanted[box]` cells lie outside the box, or
// there are `within` more than that in all. A cell of weight zero is never halved. `mixed` cells are not counted or
// given.
struct Covering {
  const Cell* cells;
  const double* weights;
  const bool* mixed;
  const Box* boxes;
  const Int* wanted;
  Index count, within;
};
NewLists cover(const Covering& job, Team team);

// A tile with a `right` half is cut across `axis`. Its left half follows it. Any other has a `crowd`: the number of
// distinct positions within a margin of its own size, counted up to 8 `most`.
struct Patch {
  Box box;
  Int crowd, axis, right;
};

// Halves `whole` until each tile, with a margin of half its size, holds at most `most` distinct positions.
std::vector<Patch> cut_tiles(const Cell* cells, Box whole, Index most, Team team);

// The points in each tile, in order.
NewLists locate(const Patch* tiles, Index count, Lattice points, Team team);

// Each box is cut into kParts. chosen[box, part] is the member nearest that part's centre, or -1 if there is none, or
// if a point of `cells` lies in the part or one beside it. Without `cells` it is the member furthest from the centre.
constexpr Index kParts = 16;
void spread_out(const Box* boxes, Lists members, Lattice points, const Cell* cells, Int* chosen, Team team);

// ---- Algebra.

// A term is the dot product of `features` features times its correlations, each of the distance in one direction.
// Direction d has the coordinates [edges[d], edges[d + 1]), which are one or three.
struct PairTerm {
  Index features;
  std::vector<std::pair<Taper, int>> correlations;
};
struct PairModel {
  Index directions;
  std::vector<Index> edges;
  std::vector<PairTerm> terms;
  Index coordinates() const { return edges.back(); }
  Index features() const {
    Index total = 0;
    for (const auto& term : terms) total += term.features;
    return total;
  }
  Index row() const { return coordinates() + directions + features(); }
};

// A reading is a sum of `layers` points, each a row of coordinates, spreads and features. A point's spread is a mean
// square distance, which is added to its squared distance from any point. So one point can stand for the mean of many.
struct Readings {
  const double *table, *noise;
  Index count, layers;
};

// One reading for each cell: the mean of its own, weighted by their precision. `mixed` marks the cells whose features
// are too unlike for that.
void summarise(const PairModel& model, Readings readings, const Cell* cells, const Int* order, double* table,
               double* noise, bool* mixed, Team team);

// Each group's members are B times its neighbours plus L times standard normals. Its block of `coefficients` is [B, L].
struct Conditionals {
  Lists neighbours, members;
  Index size(Index g) const { return members.size(g) * (neighbours.size(g) + members.size(g)); }
  std::vector<Index> offsets() const {
    std::vector<Index> result(members.count + 1);
    for (Index g = 0; g < members.count; ++g) result[g + 1] = result[g] + size(g);
    return result;
  }
};
void condition(const PairModel& model, Readings readings, Conditionals groups, double* coefficients, Team team);

// With E = I - B, each row times: E, L^-1 E, the precision E^T L^-T L^-1 E, or its inverse. The first two give a column
// for each member, in the order of the lists. The last needs every neighbour to be a member of an earlier group.
enum class Sweep { kResidual, kWhiten, kPrecision, kCovariance };
void sweep(Sweep kind, Conditionals groups, const double* coefficients, const double* rows, Index count, Index width,
           double* out, Team team);

// Each group's members are places, with (coordinates, places) and (features, places) arrays. Without `values`, `out` is
// the variance that their neighbours explain. With them, out[k] gains the sum over f of scales[f] times the places'
// mean, given that their neighbours read values[k, f]. Every feature of a place is then taken to be one.
struct Prediction {
  Conditionals groups;
  Index places;
  const double *coordinates, *features;
  Index steps, scales;
  const double* values;
  double* out;
};
void predict(const PairModel& model, Readings readings, const Prediction& job, Team team);

}  // namespace hyvar
