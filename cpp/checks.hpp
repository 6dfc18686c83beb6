// What the bindings share: checks of an array's type and shape, and running a kernel without the GIL.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <optional>
#include <tuple>

#include "kernels.hpp"

namespace py = pybind11;

namespace hyvar {

using Array = const py::array&;
using Optional = const std::optional<py::array>&;
using Sizes = std::initializer_list<Index>;
using TaperSpec = const std::tuple<int, double, std::vector<double>>&;

inline void require(bool condition, const std::string& message) {
  if (!condition) throw py::value_error(message);
}

inline Index extent(Array array, Index axis) {
  if (axis >= array.ndim()) throw py::value_error("an array has too few dimensions for this kernel");
  return array.shape(axis);
}

template <class T = double>
const T* in(Array array, const char* name, Sizes shape) {
  if (py::isinstance<py::array_t<T, py::array::c_style>>(array) &&
      reinterpret_cast<std::uintptr_t>(array.data()) % alignof(T) == 0 &&
      std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim()))
    return static_cast<const T*>(array.data());
  throw py::value_error(
      py::str("{} must be an aligned, C-ordered {} array of shape {}, not {} of shape {}")
          .format(name, py::dtype::of<T>(), std::vector<Index>(shape), array.dtype(), array.attr("shape")));
}

template <class T = double>
const T* in(Optional array, const char* name, Sizes shape) {
  return array ? in<T>(*array, name, shape) : nullptr;
}

template <class T = double>
T* out(Array array, const char* name, Sizes shape) {
  if (!array.writeable()) throw py::value_error(std::string(name) + " is read-only");
  return const_cast<T*>(in<T>(array, name, shape));
}

template <class Source>
const std::int64_t* indices(const Source& array, const char* name, Index count, Index limit) {
  const std::int64_t* data = in<std::int64_t>(array, name, {count});
  if (data && !std::all_of(data, data + count, [=](std::int64_t i) { return 0 <= i && i < limit; }))
    throw py::value_error(std::string(name) + " has an index out of range");
  return data;
}

inline Taper taper(TaperSpec spec) {
  const auto& [shape, scale, polynomial] = spec;
  require(0 <= shape && shape <= static_cast<int>(Shape::kAutoRegressive), "unknown taper");
  return {static_cast<Shape>(shape), scale, polynomial};
}

inline bool interrupted() {
  py::gil_scoped_acquire gil;
  return PyErr_CheckSignals() != 0;
}

template <class Kernel>
void run(int threads, Kernel kernel) {
  require(1 <= threads && threads <= 4096, "threads must be between 1 and 4096");
  try {
    py::gil_scoped_release released;
    kernel(Team{threads, interrupted});
  } catch (const Interrupted&) {
    throw py::error_already_set();
  }
}

// Calls f with a float or a double, whichever the array stores.
template <class F>
auto by_storage(Array array, F f) {
  return py::isinstance<py::array_t<float>>(array) ? f(0.0f) : f(0.0);
}

}  // namespace hyvar
