// What a tile's neighbours say of its places: their mean, or how much of their variance is explained.
#include "parallel.hpp"
#include "small.hpp"

namespace hyvar {
namespace {

// Places go through the kernels in panels of this many.
template <class R>
constexpr Index kPlaces = 4 * kLanes<R>;

// Single precision finds a variance to about a millionth of the prior's. That is enough if the readings' variances over
// their noise add up to less than this, and none of them is more than so many lengths from the first.
constexpr double kMostInformation = 3e4, kMostLengths = 200;

// Moves a tile's readings and places to where no number is far from one, so that single precision can hold them.
class Rescaling {
 public:
  Rescaling(const PairModel& model, Readings readings)
      : model(model), readings_(readings), row_(model.row()), first_(model.coordinates() + model.directions) {
    std::vector<double> units(model.directions);
    for (const PairTerm& term : model.terms)
      for (const auto& [taper, d] : term.correlations) units[d] = std::max(units[d], 1 / taper.scale);
    for (PairTerm& term : this->model.terms)
      for (auto& [taper, d] : term.correlations) taper.scale *= units[d];
    for (Index d = 0; d < model.directions; ++d) scales_.resize(model.edges[d + 1], units[d]);
    for (const double unit : units) scales_.push_back(unit * unit);
    origin_.resize(first_);
  }

  PairModel model;

  // Whether single precision suits these readings. If so, they are the ones that it now rescales.
  bool adopt(const Int* items, Index count) {
    if (!count) return false;
    std::copy_n(rows(items[0]), model.coordinates(), origin_.begin());
    double information = 0, farthest = 0;
    for (Index i = 0; i < count; ++i) {
      information += readings_.layers * squares(items[i]) / readings_.noise[items[i]];
      for (Index r = 0; r < model.coordinates(); ++r)
        farthest = std::max(farthest, std::abs(rows(items[i])[r] - origin_[r]) * scales_[r]);
    }
    return information < kMostInformation && farthest < kMostLengths;
  }

  double position(double value, Index r) const { return (value - origin_[r]) * scales_[r]; }

  float operator()(Int item, float* column, Index stride) const {
    const double total = squares(item) + readings_.noise[item], scale = 1 / std::sqrt(total), *from = rows(item);
    for (Index a = 0; a < readings_.layers; ++a, from += row_, column += row_ * stride)
      for (Index r = 0; r < row_; ++r)
        column[r * stride] =
            static_cast<float>(r < first_ ? std::clamp(position(from[r], r), -1e9, 1e9) : from[r] * scale);
    return static_cast<float>(readings_.noise[item] / total);
  }

 private:
  const double* rows(Int item) const { return readings_.table + item * readings_.layers * row_; }
  double squares(Int item) const {
    double total = 0;
    for (Index a = 0; a < readings_.layers; ++a)
      for (Index r = first_; r < row_; ++r) total += rows(item)[a * row_ + r] * rows(item)[a * row_ + r];
    return total;
  }

  Readings readings_;
  Index row_, first_;
  std::vector<double> scales_, origin_;
};

template <class R>
class Explainer {
 public:
  Explainer(const PairModel& model, Index layers)
      : model_(model), system_(model, layers), panel_(model.row() * kPlaces<R>) {}

  template <class Fill, class Position>
  void operator()(const Prediction& job, Index g, const Fill& fill, Position position) {
    constexpr Index kSize = kPlaces<R>;
    const Index coordinates = model_.coordinates(), features = model_.features(), places = job.groups.members.size(g);
    system_.factor(fill, job.groups.neighbours[g], job.groups.neighbours.size(g));
    R *rows = rows_.at_least(system_.second * kSize), *panel = panel_.data(), totals[kSize];
    R* theirs = panel + (coordinates + model_.directions) * kSize;
    for (Index start = 0; start < places; start += kSize) {
      const Int* own = job.groups.members[g] + start;
      const Index used = std::min(kSize, places - start), width = round_up(used, kLanes<R>);
      double largest[kSize] = {};
      for (Index r = 0; r < coordinates; ++r)
        for (Index i = 0; i < used; ++i) panel[r * kSize + i] = position(job.coordinates[r * job.places + own[i]], r);
      for (Index f = 0; f < features; ++f)
        for (Index i = 0; i < used; ++i)
          largest[i] = std::max(largest[i], std::abs(job.features[f * job.places + own[i]]));
      for (Index f = 0; f < features; ++f)
        for (Index i = 0; i < used; ++i)
          theirs[f * kSize + i] = static_cast<R>(largest[i] ? job.features[f * job.places + own[i]] / largest[i] : 0);
      system_.cross({panel, kSize}, width, rows, kSize);
      system_.forward(rows, kSize, width);
      in_groups<kVectors>(width / kLanes<R>, [&](auto vectors, Index v) {
        Tile<1, vectors, R> tile;
        tile.clear();
        for (const R* row = rows + v * kLanes<R>; row < rows + system_.second * kSize; row += kSize)
          tile.each([=](Simd<R>& x, int, int c) { x = madd(load_as<R>(row + c), load_as<R>(row + c), x); });
        tile.write(totals + v * kLanes<R>, 0);
      });
      for (Index i = 0; i < used; ++i) job.out[own[i]] = totals[i] * largest[i] * largest[i];
    }
  }

 private:
  const PairModel& model_;
  SmallSystem<R> system_;
  Room<R> rows_;
  Scratch<R> panel_;
};

void explain(const PairModel& model, Readings readings, const Prediction& job, Loop::Share& share) {
  Rescaling rescaling(model, readings);
  Explainer<double> exact(model, readings.layers);
  Explainer<float> quick(rescaling.model, readings.layers);
  for (Index g; share.next(g);) {
    if (rescaling.adopt(job.groups.neighbours[g], job.groups.neighbours.size(g)))
      quick(job, g, rescaling,
            [&](double x, Index r) { return static_cast<float>(std::clamp(rescaling.position(x, r), -1e9, 1e9)); });
    else
      exact(job, g, as_given(model, readings), [](double x, Index) { return x; });
  }
}

void interpolate(const PairModel& model, Readings readings, const Prediction& job, Loop::Share& share) {
  constexpr Index kSize = kPlaces<double>;
  const Conditionals& groups = job.groups;
  const Index sides = job.steps * job.scales, lanes = round_up(sides, kWidth);
  SmallSystem<double> system(model, readings.layers);
  Room<double> crossed, solved;
  Buffer panel(model.row() * kSize), means(sides * kSize);
  std::fill_n(panel.data() + (model.coordinates() + model.directions) * kSize, model.features() * kSize, 1.0);
  for (Index g; share.next(g);) {
    const Index count = groups.neighbours.size(g);
    system.factor(as_given(model, readings), groups.neighbours[g], count);
    double *rows = crossed.at_least(system.second * kSize), *weights = solved.at_least(system.second * lanes);
    std::fill_n(weights, system.second * lanes, 0.0);
    for (Index k = 0; k < sides; ++k)
      for (Index j = 0; j < count; ++j)
        weights[j * lanes + k] = job.values[k * readings.count + groups.neighbours[g][j]];
    system.forward(weights, lanes, lanes);
    system.backward(weights, lanes, lanes);
    for (Index start = 0; start < groups.members.size(g); start += kSize) {
      const Int* own = groups.members[g] + start;
      const Index used = std::min(kSize, groups.members.size(g) - start), width = round_up(used, kWidth);
      for (Index r = 0; r < model.coordinates(); ++r)
        for (Index i = 0; i < used; ++i) panel.data()[r * kSize + i] = job.coordinates[r * job.places + own[i]];
      system.cross({panel.data(), kSize}, width, rows, kSize);
      in_groups<kStep>(sides, [&](auto height, Index k) {
        in_groups<kVectors>(width / kWidth, [&](auto vectors, Index v) {
          Tile<height, vectors> tile;
          tile.clear();
          tile.add_product([&](int r, Index j) { return weights[j * lanes + k + r]; }, rows + v * kWidth, kSize, count);
          tile.write(means.data() + k * kSize + v * kWidth, kSize);
        });
      });
      for (Index f = 0; f < job.scales; ++f) {
        double scale[kSize];
        for (Index i = 0; i < used; ++i) scale[i] = job.features[f * job.places + own[i]];
        for (Index k = 0; k < job.steps; ++k) {
          const double* mean = means.data() + (k * job.scales + f) * kSize;
          for (Index i = 0; i < used; ++i) job.out[k * job.places + own[i]] += scale[i] * mean[i];
        }
      }
    }
  }
}

}  // namespace

void predict(const PairModel& model, Readings readings, const Prediction& job, Team team) {
  const double size = job.groups.neighbours.mean_size(), places = job.groups.members.mean_size();
  const double work = work_of(model, readings, size, places) + job.steps * job.scales * size * (size + places);
  Loop(job.groups.members.count, work, team).run([&](Loop::Share& share) {
    (job.values ? interpolate : explain)(model, readings, job, share);
  });
}

}  // namespace hyvar
