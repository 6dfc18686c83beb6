// One SIMD register of doubles or of floats, over Eigen's packets, for whichever instruction set is being built.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <type_traits>

#include "kernels.hpp"

#define HYVAR_INLINE EIGEN_ALWAYS_INLINE
#if defined(__GNUC__)
#define HYVAR_UNROLL _Pragma("GCC unroll 16")
#define HYVAR_UNROLL_4 _Pragma("GCC unroll 4")
#define HYVAR_ROLLED _Pragma("GCC unroll 1")
#else
#define HYVAR_UNROLL
#define HYVAR_UNROLL_4
#define HYVAR_ROLLED
#endif

// HYVAR_PACKETS > 1 joins packets into a wider vector. It lets the sanitiser build run AVX-512's
// tile shapes on a processor without AVX-512.
#ifndef HYVAR_PACKETS
#define HYVAR_PACKETS 1
#endif

namespace hyvar {

namespace ei = Eigen::internal;
using Packet = ei::packet_traits<double>::type;
constexpr int kPacket = ei::packet_traits<double>::size;
constexpr int kWidth = kPacket * HYVAR_PACKETS;
#if defined(__AVX512F__) || defined(__aarch64__) || HYVAR_PACKETS > 1
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

// R is the type of the arithmetic. Code that is only ever in double says Vec, splat, load and Buffer.
template <class R>
struct Simd {
  using Part = typename ei::packet_traits<R>::type;
  static constexpr int kPart = ei::packet_traits<R>::size, kLanes = kPart * HYVAR_PACKETS;
  Part part[HYVAR_PACKETS];
};
using Vec = Simd<double>;
template <class R>
constexpr Index kLanes = Simd<R>::kLanes;

#define HYVAR_EACH(type, expression)                                   \
  type result;                                                         \
  for (int k = 0; k < HYVAR_PACKETS; ++k) result.part[k] = expression; \
  return result

HYVAR_INLINE Packet widen(const float* p) {
#if defined(__AVX512F__)
  return _mm512_cvtps_pd(_mm256_loadu_ps(p));
#elif defined(__AVX__)
  return _mm256_cvtps_pd(_mm_loadu_ps(p));
#else
  double wide[kPacket];
  std::copy_n(p, kPacket, wide);
  return ei::ploadu<Packet>(wide);
#endif
}

template <class R>
HYVAR_INLINE Simd<R> splat_as(R x) {
  HYVAR_EACH(Simd<R>, ei::pset1<typename Simd<R>::Part>(x));
}

// Floats may be read as doubles, but not the other way round.
template <class R, class T>
HYVAR_INLINE Simd<R> load_as(const T* p) {
  if constexpr (std::is_same_v<R, T>) {
    HYVAR_EACH(Simd<R>, ei::ploadu<typename Simd<R>::Part>(p + k * Simd<R>::kPart));
  } else {
    HYVAR_EACH(Vec, widen(p + k * kPacket));
  }
}

HYVAR_INLINE Vec splat(double x) { return splat_as(x); }
HYVAR_INLINE Vec load(const double* p) { return load_as<double>(p); }
HYVAR_INLINE Vec load(const float* p) { return load_as<double>(p); }

#define HYVAR_LANEWISE(signature, expression) \
  template <class R>                          \
  HYVAR_INLINE Simd<R> signature {            \
    HYVAR_EACH(Simd<R>, expression);          \
  }
HYVAR_LANEWISE(operator+(Simd<R> a, Simd<R> b), ei::padd(a.part[k], b.part[k]))
HYVAR_LANEWISE(operator-(Simd<R> a, Simd<R> b), ei::psub(a.part[k], b.part[k]))
HYVAR_LANEWISE(operator*(Simd<R> a, Simd<R> b), ei::pmul(a.part[k], b.part[k]))
HYVAR_LANEWISE(operator/(Simd<R> a, Simd<R> b), ei::pdiv(a.part[k], b.part[k]))
HYVAR_LANEWISE(madd(Simd<R> a, Simd<R> b, Simd<R> c), ei::pmadd(a.part[k], b.part[k], c.part[k]))
HYVAR_LANEWISE(min(Simd<R> a, Simd<R> b), ei::pmin(a.part[k], b.part[k]))
HYVAR_LANEWISE(max(Simd<R> a, Simd<R> b), ei::pmax(a.part[k], b.part[k]))
HYVAR_LANEWISE(abs(Simd<R> a), ei::pabs(a.part[k]))
HYVAR_LANEWISE(sqrt(Simd<R> a), ei::psqrt(a.part[k]))
HYVAR_LANEWISE(exp(Simd<R> a), ei::pexp(a.part[k]))
HYVAR_LANEWISE(log(Simd<R> a), ei::plog(a.part[k]))
HYVAR_LANEWISE(nan_to_zero(Simd<R> a), ei::pand(ei::pcmp_eq(a.part[k], a.part[k]), a.part[k]))
HYVAR_LANEWISE(if_less(Simd<R> a, Simd<R> b, Simd<R> yes, Simd<R> no),
               ei::pselect(ei::pcmp_lt(a.part[k], b.part[k]), yes.part[k], no.part[k]))
#undef HYVAR_LANEWISE
#undef HYVAR_EACH

template <class R>
HYVAR_INLINE void store(R* p, Simd<R> a) {
  for (int k = 0; k < HYVAR_PACKETS; ++k) ei::pstoreu(p + k * Simd<R>::kPart, a.part[k]);
}

// total[:lanes] += a, in double.
template <class R>
HYVAR_INLINE void accumulate(double* total, Simd<R> a) {
  alignas(64) R lanes[Simd<R>::kLanes];
  store(lanes, a);
  for (int i = 0; i < Simd<R>::kLanes; i += kWidth) store(total + i, load(total + i) + load(lanes + i));
}

template <class R>
HYVAR_INLINE double sum(Simd<R> a) {
  double total = 0;
  for (int k = 0; k < HYVAR_PACKETS; ++k) total += ei::predux(a.part[k]);
  return total;
}

// A vector's worth of values from `at` on, with zeros past `size`.
template <class R>
HYVAR_INLINE Simd<R> load_within(const R* values, Index at, Index size) {
  if (at + Simd<R>::kLanes <= size) return load_as<R>(values + at);
  R padded[Simd<R>::kLanes] = {};
  for (Index i = at; i < size; ++i) padded[i - at] = values[i];
  return load_as<R>(padded);
}

// Transposes a square with a side of one packet. GCC objects to any packet as a template's argument.
#if defined(__GNUC__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wignored-attributes"
#endif
template <class R>
HYVAR_INLINE void transpose_square(const R* from, Index from_stride, R* to, Index to_stride) {
  using Part = typename Simd<R>::Part;
  ei::PacketBlock<Part, Simd<R>::kPart> square;
  HYVAR_UNROLL
  for (int k = 0; k < Simd<R>::kPart; ++k) square.packet[k] = ei::ploadu<Part>(from + k * from_stride);
  ei::ptranspose(square);
  HYVAR_UNROLL
  for (int k = 0; k < Simd<R>::kPart; ++k) ei::pstoreu(to + k * to_stride, square.packet[k]);
}
#if defined(__GNUC__)
#pragma GCC diagnostic pop
#endif

// The address is an integer because it may lie past the array, where a prefetch is harmless.
HYVAR_INLINE void prefetch(std::uintptr_t address) {
#if defined(__GNUC__)
  __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
#elif defined(_M_X64)
  _mm_prefetch(reinterpret_cast<const char*>(address), _MM_HINT_T1);
#else
  (void)address;
#endif
}
template <class T>
HYVAR_INLINE void prefetch(const T* base, Index offset) {
  prefetch(reinterpret_cast<std::uintptr_t>(base) + sizeof(T) * offset);
}

// cos(pi u) for u in [0, 1], as the sine series about u = 1/2: Eigen has no vector cosine of doubles.
template <class R>
HYVAR_INLINE Simd<R> cos_pi(Simd<R> u) {
  using Vec = Simd<R>;
  const auto splat = [](double x) { return splat_as(static_cast<R>(x)); };
  const Vec x = splat(3.14159265358979323846) * (splat(0.5) - u), square = x * x;
  double coefficient = 1 / 51090942171709440000.0;  // 1 / 21!
  Vec series = splat(coefficient);
  HYVAR_UNROLL
  for (int power = 21; power > 1; power -= 2) {
    coefficient *= -power * (power - 1);
    series = madd(series, square, splat(coefficient));
  }
  return x * series;
}

// Zeroed scratch that starts on a cache line.
template <class R>
class Scratch {
 public:
  explicit Scratch(Index size) : storage_(size + 64 / sizeof(R)) {}
  R* data() { return storage_.data() + (-reinterpret_cast<std::uintptr_t>(storage_.data()) % 64) / sizeof(R); }

 private:
  std::vector<R> storage_;
};
using Buffer = Scratch<double>;

}  // namespace hyvar
