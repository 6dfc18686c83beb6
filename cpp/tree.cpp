// A tree of the readings' positions, and the tiles and lists of neighbours that are found with it.
#include <functional>
#include <limits>
#include <numeric>

#include "neighbours.hpp"
#include "parallel.hpp"

namespace hyvar {
namespace {

using Long = std::int64_t;
constexpr Long kFarthest = Long{1} << 52;

inline Box box_of(Lattice points, Index i) {
  Box box;
  for (int axis = 0; axis < kAxes; ++axis) box.low[axis] = box.high[axis] = points.at(i, axis);
  return box;
}

inline Long squared_gap(const Box& a, const Box& b) {
  Long total = 0;
  for (int axis = 0; axis < kAxes; ++axis) {
    const Long gap = std::max(std::max(a.low[axis] - b.high[axis], b.low[axis] - a.high[axis]), 0);
    total += gap * gap;
  }
  return total;
}

inline Long squared_diagonal(const Box& box) {
  Long total = 0;
  for (int axis = 0; axis < kAxes; ++axis)
    total += Long{box.high[axis] - box.low[axis]} * (box.high[axis] - box.low[axis]);
  return total;
}

inline bool meets(const Box& a, const Box& b) {
  Int apart = 0;
  for (int axis = 0; axis < kAxes; ++axis) apart |= (a.high[axis] - b.low[axis]) | (b.high[axis] - a.low[axis]);
  return apart >= 0;
}

// Four times the squared distance from a point to a box's centre.
inline Long off_centre(const Box& box, const Int* point) {
  Long total = 0;
  for (int axis = 0; axis < kAxes; ++axis) {
    const Long gap = 2 * point[axis] - box.low[axis] - box.high[axis];
    total += gap * gap;
  }
  return total;
}

inline int longest_side(const Box& box) {
  int best = 0;
  for (int axis = 1; axis < kAxes; ++axis)
    if (box.high[axis] - box.low[axis] > box.high[best] - box.low[best]) best = axis;
  return best;
}

inline Box half(Box box, int axis, bool right) {
  const Int middle = (box.low[axis] + box.high[axis]) / 2;
  (right ? box.low : box.high)[axis] = middle + right;
  return box;
}

// With a margin of so many halves of each side.
inline Box widened(Box box, Int halves) {
  for (int axis = 0; axis < kAxes; ++axis) {
    const Int margin = (box.high[axis] - box.low[axis] + 1) * halves / 2;
    box.low[axis] -= margin, box.high[axis] += margin;
  }
  return box;
}

inline bool holds(const Box& outer, const Box& inner) {
  Int out = 0;
  for (int axis = 0; axis < kAxes; ++axis)
    out |= (inner.low[axis] - outer.low[axis]) | (outer.high[axis] - inner.high[axis]);
  return out >= 0;
}

// Calls visit(cell) for the largest cells within the box, until it returns false.
template <class Visit>
void within(const Cell* cells, const Box& box, Visit visit) {
  for (Index c = 0, end = 2 * Index{cells[0].count} - 1; c < end;) {
    const Cell& cell = cells[c];
    const bool whole = holds(box, cell.box);
    if (whole && !visit(cell)) return;
    c += !whole && meets(cell.box, box) ? 1 : 2 * Index{cell.count} - 1;
  }
}

// The number of distinct positions in the box, counted up to `most`.
Int population(const Cell* cells, const Box& box, Index most) {
  Index count = 0;
  within(cells, box, [&](const Cell& cell) { return (count += cell.distinct) < most; });
  return static_cast<Int>(std::min(count, most));
}

struct Point {
  Int at[kAxes], index;
};

// Fills in the cell of some points but for its representative, and moves those of its left half to the front.
Int split(Cell& cell, Point* points, Point* spare, Int first, Int count) {
  Box box;
  Point* own = points + first;
  for (int axis = 0; axis < kAxes; ++axis) box.low[axis] = box.high[axis] = own->at[axis];
  for (Int i = 1; i < count; ++i)
    for (int axis = 0; axis < kAxes; ++axis) {
      box.low[axis] = std::min(box.low[axis], own[i].at[axis]);
      box.high[axis] = std::max(box.high[axis], own[i].at[axis]);
    }
  cell = {box, first, count, own->index, 1};
  const int axis = longest_side(box);
  if (box.low[axis] == box.high[axis]) return count / 2;
  const Int middle = (box.low[axis] + box.high[axis]) / 2;
  Int left = 0, right = 0;
  for (Int i = 0; i < count; ++i) {
    const Point point = own[i];
    own[left] = spare[first + right] = point;
    left += point.at[axis] <= middle, right += point.at[axis] > middle;
  }
  std::copy_n(spare + first, right, own + left);
  return left;
}

void represent(Cell* cell, Lattice points) {
  const Int left = cell[1].representative, right = cell[2 * Index{cell[1].count}].representative;
  const auto distance = [&](Int i) { return off_centre(cell->box, box_of(points, i).low); };
  if (squared_diagonal(cell->box)) cell->distinct = cell[1].distinct + cell[2 * Index{cell[1].count}].distinct;
  cell->representative = distance(right) < distance(left) ? right : left;
}

void grow(Cell* cell, Lattice lattice, Point* points, Point* spare, Int first, Int count) {
  const Int left = split(*cell, points, spare, first, count);
  if (count == 1) return;
  grow(cell + 1, lattice, points, spare, first, left);
  grow(cell + 2 * Index{left}, lattice, points, spare, first + left, count - left);
  represent(cell, lattice);
}

struct Found {
  Long distance;
  Int cell, clump;
  bool operator<(const Found& other) const {
    return distance < other.distance || (distance == other.distance && cell < other.cell);
  }
};

Found nth_nearest(const std::vector<Found>& found, std::vector<Found>& spare, Index count) {
  spare = found;
  std::nth_element(spare.begin(), spare.begin() + count - 1, spare.end());
  return spare[count - 1];
}

// Whether the `count` nearest lie in `enough` clumps.
bool are_spread(const std::vector<Found>& found, std::vector<Found>& spare, Index count, Index enough) {
  Index total = 0, latest = -1;
  for (const Found own : found) total += own.clump != latest, latest = own.clump;
  // Each cell that is left out can take away only one.
  if (total < enough || total - (static_cast<Index>(found.size()) - count) >= enough) return total >= enough;
  const Found last = nth_nearest(found, spare, count);
  total = 0, latest = -1;
  for (const Found own : found)
    if (!(last < own)) total += own.clump != latest, latest = own.clump;
  return total >= enough;
}

// Keeps the `count` nearest, in their order, and gives the distance of the last.
Long keep_nearest(std::vector<Found>& found, std::vector<Found>& spare, Index count) {
  const Found last = nth_nearest(found, spare, count);
  Index kept = 0;
  for (const Found own : found) found[kept] = own, kept += !(last < own);
  found.resize(kept);
  return last.distance;
}

// A list for each of `count` boxes. `searcher()` gives a function that appends one box's list to a vector.
template <class Searcher>
NewLists lists_of(Index count, Index length, Team team, Searcher searcher) {
  NewLists result{std::vector<Long>(count + 1), {}};
  Loop loop(count, 500.0 * length, team);
  std::vector<std::vector<Int>> parts(loop.parts());
  loop.run([&](Loop::Share& share) {
    auto search = searcher();
    std::vector<Int> found;
    for (Index q; share.next(q);) {
      const Index before = found.size();
      search(q, found);
      result.starts[q + 1] = found.size() - before;
    }
    parts[share.part()] = std::move(found);
  });
  std::partial_sum(result.starts.begin(), result.starts.end(), result.starts.begin());
  result.items.reserve(result.starts.back());
  for (const auto& part : parts) result.items.insert(result.items.end(), part.begin(), part.end());
  return result;
}

void cut(const Cell* cells, const Box& box, Index most, std::vector<Patch>& tiles) {
  const Index own = tiles.size();
  const int axis = longest_side(box);
  tiles.push_back({box, 0, axis, 0});
  if (population(cells, widened(box, 1), most + 1) <= most || box.low[axis] == box.high[axis]) {
    tiles[own].crowd = population(cells, widened(box, 2), 8 * most);
    return;
  }
  cut(cells, half(box, axis, false), most, tiles);
  tiles[own].right = static_cast<Int>(tiles.size());
  cut(cells, half(box, axis, true), most, tiles);
}

}  // namespace

void build_tree(Lattice lattice, Cell* cells, Int* order, Team team) {
  std::vector<Point> points(lattice.count), spare(lattice.count);
  for (Index i = 0; i < lattice.count; ++i) {
    std::copy_n(box_of(lattice, i).low, kAxes, points[i].at);
    points[i].index = static_cast<Int>(i);
  }
  // The top of the tree is split here, and each branch below it by any thread.
  struct Branch {
    Cell* cell;
    Int first, count;
  };
  std::vector<Branch> top{{cells, 0, static_cast<Int>(lattice.count)}}, branches;
  std::vector<Cell*> above;
  while (!top.empty()) {
    const Branch own = top.back();
    top.pop_back();
    if (own.count <= std::max<Index>(lattice.count / 8, 1)) {
      branches.push_back(own);
      continue;
    }
    const Int left = split(*own.cell, points.data(), spare.data(), own.first, own.count);
    above.push_back(own.cell);
    top.push_back({own.cell + 1, own.first, left});
    top.push_back({own.cell + 2 * Index{left}, own.first + left, own.count - left});
  }
  Loop(branches.size(), 1e3 * lattice.count / branches.size(), team).each([&](Index b) {
    grow(branches[b].cell, lattice, points.data(), spare.data(), branches[b].first, branches[b].count);
  });
  std::for_each(above.rbegin(), above.rend(), [&](Cell* cell) { represent(cell, lattice); });
  for (Index i = 0; i < lattice.count; ++i) order[i] = points[i].index;
}

NewLists nearest(const Search& job, Team team) {
  const Index end = 2 * job.points - 1;
  const Cell* cells = job.cells;
  // The least and the greatest key in each cell, so that one whose points are all barred is passed over.
  std::vector<std::pair<Int, Int>> range(job.keys ? end : 0);
  for (Index c = range.size(); c-- > 0;) {
    const Int key = job.keys[cells[c].representative];
    range[c] = {key, key};
    if (cells[c].count > 1) {
      const auto left = range[c + 1], right = range[c + 2 * Index{cells[c + 1].count}];
      range[c] = {std::min(left.first, right.first), std::max(left.second, right.second)};
    }
  }
  return lists_of(job.count, job.outside, team, [&] {
    // The last box's radius is a good guess at the next one's. The answer does not depend on it.
    return [&, found = std::vector<Found>(), spare = std::vector<Found>(), radius = Long{0}](
               Index q, std::vector<Int>& list) mutable {
      const Box box = job.boxes[q];
      const Int from = job.keys ? job.barred[2 * q] : 0, to = job.keys ? job.barred[2 * q + 1] : 0;
      const Long small = squared_diagonal(box) / 36;
      Index wanted = 0;
      for (radius = radius ? radius + radius / 4 : squared_diagonal(box);; radius = 2 * radius + 1) {
        Index inside = 0, clump = 0, clump_end = 0;
        Long next = kFarthest;
        found.clear();
        for (Index c = 0; c < end;) {
          const Cell& cell = cells[c];
          const Long distance = squared_gap(cell.box, box);
          const bool allowed = !job.keys || range[c].first < from || range[c].second >= to;
          if (allowed && distance <= radius) {
            if (c >= clump_end) {
              clump = c;
              if (job.spread && squared_diagonal(cell.box) <= small) clump_end = c + 2 * Index{cell.count} - 1;
            }
            const auto is_barred = [&](Int key) { return from <= key && key < to; };
            if (cell.count > 1 &&
                (!job.far || distance < job.far[c] || (job.keys && is_barred(job.keys[cell.representative])))) {
              ++c;
              continue;
            }
            found.push_back({distance, static_cast<Int>(c), static_cast<Int>(clump)});
            inside += distance == 0;
            if (static_cast<Index>(found.size()) >= 2 * job.most) radius = keep_nearest(found, spare, job.most) - 1;
          } else if (allowed) {
            next = std::min(next, distance);
          }
          c += 2 * Index{cell.count} - 1;
        }
        const Index total = found.size();
        wanted = std::max(wanted, std::min(job.most, inside + job.outside));
        while (wanted <= total && wanted < job.most && !are_spread(found, spare, wanted, job.spread))
          wanted = std::min(job.most, wanted + ceil_div(wanted, 4));
        if (wanted <= total || next == kFarthest) break;
        radius = std::max(radius, next / 2);
      }
      wanted = std::min<Index>(wanted, found.size());
      radius = wanted ? keep_nearest(found, spare, wanted) : 0;
      for (const Found& own : found) list.push_back(own.cell);
    };
  });
}

NewLists cover(const Covering& job, Team team) {
  struct Open {
    double score;
    Int cell;
    bool counts, outside;
    bool operator<(const Open& other) const {
      return score < other.score || (score == other.score && cell > other.cell);
    }
  };
  return lists_of(job.count, job.count ? job.wanted[0] : 0, team, [&] {
    return [&, heap = std::vector<Open>()](Index q, std::vector<Int>& found) mutable {
      const Index start = found.size();
      Index total = 0, outside = 0;
      const auto add = [&](Index c) {
        const Long squared = squared_gap(job.cells[c].box, job.boxes[q]);
        const bool counts = !(job.mixed && job.mixed[c]);
        total += counts, outside += counts && squared;
        if (job.cells[c].count > 1 && job.weights[c] > 0) {
          const double distance = squared + 0.25;
          heap.push_back({job.weights[c] / (distance * distance), static_cast<Int>(c), counts, squared > 0});
          std::push_heap(heap.begin(), heap.end());
        } else if (counts) {
          found.push_back(static_cast<Int>(c));
        }
      };
      heap.clear();
      add(0);
      while (!heap.empty() && outside < job.wanted[q] && total < job.wanted[q] + job.within) {
        std::pop_heap(heap.begin(), heap.end());
        const Open own = heap.back();
        heap.pop_back();
        total -= own.counts, outside -= own.counts && own.outside;
        add(own.cell + 1), add(own.cell + 2 * Index{job.cells[own.cell + 1].count});
      }
      for (const Open& own : heap)
        if (own.counts) found.push_back(own.cell);
      std::sort(found.begin() + start, found.end());
    };
  });
}

std::vector<Patch> cut_tiles(const Cell* cells, Box whole, Index most, Team) {
  std::vector<Patch> tiles;
  cut(cells, whole, most, tiles);
  return tiles;
}

NewLists locate(const Patch* tiles, Index count, Lattice points, Team team) {
  constexpr Index kRun = 1024;
  std::vector<Int> tile_of(points.count);
  Loop(ceil_div(points.count, kRun), 100.0 * kRun, team).each([&](Index run) {
    // Points that follow each other mostly share a tile.
    Int tile = -1;
    for (Index i = run * kRun; i < std::min((run + 1) * kRun, points.count); ++i) {
      const Box point = box_of(points, i);
      if (tile < 0 || !meets(tiles[tile].box, point))
        for (tile = 0; tiles[tile].right;) {
          const int axis = tiles[tile].axis;
          tile = point.low[axis] <= tiles[tile + 1].box.high[axis] ? tile + 1 : tiles[tile].right;
        }
      tile_of[i] = tile;
    }
  });
  NewLists result{std::vector<Long>(count + 1), std::vector<Int>(points.count)};
  for (const Int tile : tile_of) ++result.starts[tile + 1];
  std::partial_sum(result.starts.begin(), result.starts.end(), result.starts.begin());
  std::vector<Long> next(result.starts);
  for (Index i = 0; i < points.count; ++i) result.items[next[tile_of[i]]++] = static_cast<Int>(i);
  return result;
}

void spread_out(const Box* boxes, Lists members, Lattice points, const Cell* cells, Int* chosen, Team team) {
  Loop(members.count, 2e4, team).run([&](Loop::Share& share) {
    for (Index t; share.next(t);) {
      Int* best = chosen + t * kParts;
      std::fill_n(best, kParts, -1);
      if (!members.size(t)) continue;
      // A heap of boxes: those of i are 2 i and 2 i + 1, and the last kParts are the parts.
      Box parts[2 * kParts];
      parts[1] = boxes[t];
      for (Index i = 2; i < 2 * kParts; ++i) parts[i] = half(parts[i / 2], longest_side(parts[i / 2]), i % 2);
      Int low[kAxes][kParts], high[kAxes][kParts], empty[kParts];
      Box reach = boxes[t];
      for (Index part = 0; part < kParts; ++part) {
        const Box own = widened(parts[kParts + part], 2);
        empty[part] = -1;
        for (int axis = 0; axis < kAxes; ++axis) {
          reach.low[axis] = std::min(reach.low[axis], low[axis][part] = own.low[axis]);
          reach.high[axis] = std::max(reach.high[axis], high[axis][part] = own.high[axis]);
        }
      }
      // The sign of empty[part] stays set for as long as no point has been found in or beside the part.
      const auto any_empty = [&] { return std::accumulate(empty, empty + kParts, 0, std::bit_or<Int>()) < 0; };
      if (cells)
        within(cells, reach, [&](const Cell& top) {
          for (const Cell* cell = &top; cell < &top + 2 * Index{top.count} - 1; ++cell) {
            if (cell->count > 1) continue;
            const Box point = cell->box;
            for (Index part = 0; part < kParts; ++part) {
              Int apart = 0;
              for (int axis = 0; axis < kAxes; ++axis)
                apart |= (point.low[axis] - low[axis][part]) | (high[axis][part] - point.low[axis]);
              empty[part] &= apart;
            }
          }
          return any_empty();
        });
      if (!any_empty()) continue;
      Long least[kParts];
      for (Index part = 0; part < kParts; ++part) least[part] = empty[part] < 0 ? std::numeric_limits<Long>::max() : -1;
      for (Index k = 0; k < members.size(t); ++k) {
        const Box point = box_of(points, members[t][k]);
        Index i = 1;
        while (i < kParts) i = 2 * i + !meets(parts[2 * i], point);
        const Index part = i - kParts;
        const Long distance = cells ? off_centre(parts[i], point.low) : kFarthest - off_centre(parts[i], point.low);
        if (distance > least[part]) continue;
        if (distance == least[part] && best[part] >= 0) {
          const Box other = box_of(points, best[part]);
          if (!std::lexicographical_compare(point.low, point.low + kAxes, other.low, other.low + kAxes)) continue;
        }
        best[part] = members[t][k], least[part] = distance;
      }
    }
  });
}

}  // namespace hyvar
