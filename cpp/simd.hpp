// One SIMD register of doubles, over Eigen's packets, for whichever instruction set is being built.
#pragma once

#include <Eigen/Core>
#include <algorithm>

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

struct Vec {
  Packet part[HYVAR_PACKETS];
};

#define HYVAR_EACH(expression)                                         \
  Vec result;                                                          \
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

HYVAR_INLINE Vec splat(double x) { HYVAR_EACH(ei::pset1<Packet>(x)); }
HYVAR_INLINE Vec load(const double* p) { HYVAR_EACH(ei::ploadu<Packet>(p + k * kPacket)); }
HYVAR_INLINE Vec load(const float* p) { HYVAR_EACH(widen(p + k * kPacket)); }
HYVAR_INLINE Vec operator+(Vec a, Vec b) { HYVAR_EACH(ei::padd(a.part[k], b.part[k])); }
HYVAR_INLINE Vec operator-(Vec a, Vec b) { HYVAR_EACH(ei::psub(a.part[k], b.part[k])); }
HYVAR_INLINE Vec operator*(Vec a, Vec b) { HYVAR_EACH(ei::pmul(a.part[k], b.part[k])); }
HYVAR_INLINE Vec operator/(Vec a, Vec b) { HYVAR_EACH(ei::pdiv(a.part[k], b.part[k])); }
HYVAR_INLINE Vec madd(Vec a, Vec b, Vec c) { HYVAR_EACH(ei::pmadd(a.part[k], b.part[k], c.part[k])); }
HYVAR_INLINE Vec min(Vec a, Vec b) { HYVAR_EACH(ei::pmin(a.part[k], b.part[k])); }
HYVAR_INLINE Vec max(Vec a, Vec b) { HYVAR_EACH(ei::pmax(a.part[k], b.part[k])); }
HYVAR_INLINE Vec abs(Vec a) { HYVAR_EACH(ei::pabs(a.part[k])); }
HYVAR_INLINE Vec sqrt(Vec a) { HYVAR_EACH(ei::psqrt(a.part[k])); }
HYVAR_INLINE Vec exp(Vec a) { HYVAR_EACH(ei::pexp(a.part[k])); }
HYVAR_INLINE Vec log(Vec a) { HYVAR_EACH(ei::plog(a.part[k])); }
HYVAR_INLINE Vec nan_to_zero(Vec a) { HYVAR_EACH(ei::pand(ei::pcmp_eq(a.part[k], a.part[k]), a.part[k])); }
HYVAR_INLINE Vec if_less(Vec a, Vec b, Vec yes, Vec no) {
  HYVAR_EACH(ei::pselect(ei::pcmp_lt(a.part[k], b.part[k]), yes.part[k], no.part[k]));
}
#undef HYVAR_EACH

HYVAR_INLINE void store(double* p, Vec a) {
  for (int k = 0; k < HYVAR_PACKETS; ++k) ei::pstoreu(p + k * kPacket, a.part[k]);
}

HYVAR_INLINE double sum(Vec a) {
  double total = 0;
  for (int k = 0; k < HYVAR_PACKETS; ++k) total += ei::predux(a.part[k]);
  return total;
}

// values[at:at + kWidth], with zeros past `size`.
HYVAR_INLINE Vec load_within(const double* values, Index at, Index size) {
  if (at + kWidth <= size) return load(values + at);
  double padded[kWidth] = {};
  for (Index i = at; i < size; ++i) padded[i - at] = values[i];
  return load(padded);
}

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
HYVAR_INLINE void prefetch(const double* base, Index offset) {
  prefetch(reinterpret_cast<std::uintptr_t>(base) + sizeof(double) * offset);
}

// cos(pi u) for u in [0, 1], as the sine series about u = 1/2: Eigen has no vector cosine of doubles.
HYVAR_INLINE Vec cos_pi(Vec u) {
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
class Buffer {
 public:
  explicit Buffer(Index size) : storage_(size + 8) {}
  double* data() { return storage_.data() + (-reinterpret_cast<std::uintptr_t>(storage_.data()) % 64) / 8; }

 private:
  std::vector<double> storage_;
};

}  // namespace hyvar
