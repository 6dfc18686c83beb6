// The register tile at the heart of every matrix product here.
#pragma once

#include <type_traits>

#include "simd.hpp"

namespace hyvar {

// A few rows of four vectors fill the registers.
constexpr int kShortRows = kRegisters == 32 ? 6 : 3;
constexpr int kSpan = 4 * kWidth;

template <int Rows, int Vectors, class R = double>
struct Tile {
  using Vec = Simd<R>;
  static constexpr int kLanes = Vec::kLanes;
  Vec at[Rows][Vectors];

  template <class F>
  HYVAR_INLINE void each(F f) {
    HYVAR_UNROLL
    for (int row = 0; row < Rows; ++row) {
      HYVAR_UNROLL
      for (int v = 0; v < Vectors; ++v) f(at[row][v], row, v * kLanes);
    }
  }
  HYVAR_INLINE void clear() {
    each([](Vec& x, int, int) { x = splat_as<R>(0); });
  }
  HYVAR_INLINE void read(const R* from, Index stride) {
    each([=](Vec& x, int row, int column) { x = load_as<R>(from + row * stride + column); });
  }
  HYVAR_INLINE void write(R* to, Index stride) {
    each([=](Vec& x, int row, int column) { store(to + row * stride + column, x); });
  }

  // at[row][v] += left(row) * right(v), holding whichever side is shorter in registers.
  template <class Left, class Right>
  HYVAR_INLINE void add_outer(Left left, Right right) {
    if constexpr (Rows < Vectors) {
      Vec held[Rows];
      HYVAR_UNROLL
      for (int row = 0; row < Rows; ++row) held[row] = left(row);
      HYVAR_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        const Vec x = in_register(right(v));
        HYVAR_UNROLL
        for (int row = 0; row < Rows; ++row) at[row][v] = madd(held[row], x, at[row][v]);
      }
    } else {
      Vec held[Vectors];
      HYVAR_UNROLL
      for (int v = 0; v < Vectors; ++v) held[v] = right(v);
      HYVAR_UNROLL
      for (int row = 0; row < Rows; ++row) {
        const Vec x = in_register(left(row));
        HYVAR_UNROLL
        for (int v = 0; v < Vectors; ++v) at[row][v] = madd(x, held[v], at[row][v]);
      }
    }
  }

  // The tile += A B, where a(row, k) is an entry of A and row k of B starts at b + k * stride.
  template <class A, class T>
  HYVAR_INLINE void add_product(A a, const T* b, Index stride, Index depth) {
    HYVAR_UNROLL_4
    for (Index k = 0; k < depth; ++k, b += stride)
      add_outer([&](int row) { return splat_as<R>(a(row, k)); }, [&](int v) { return load_as<R>(b + v * kLanes); });
  }

 private:
  // Left alone, GCC loads the value again for each multiply-add that uses it.
  static HYVAR_INLINE Vec in_register(Vec x) {
#if defined(__GNUC__) && defined(__AVX__) && HYVAR_PACKETS == 1
    __asm__("" : "+v"(x.part[0]));
#endif
    return x;
  }
};

// Covers [first, count) with calls of f(size, start), where size is a compile-time constant <= Most.
template <int Most, class F>
HYVAR_INLINE void in_groups(Index count, F f, Index first = 0) {
  for (; first + Most <= count; first += Most) f(std::integral_constant<int, Most>{}, first);
  if constexpr (Most > 1) in_groups<Most - 1>(count, f, first);
}

}  // namespace hyvar
