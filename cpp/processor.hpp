// Which of the builds this processor and operating system can run.
#pragma once

#include <string>
#include <vector>

#if defined(_M_X64)
#include <intrin.h>
#endif

namespace hyvar {

inline std::vector<std::string> instruction_sets() {
  bool avx2 = false, avx512 = false;
#if defined(_M_X64)
  int basic[4], extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  const auto saved = (basic[2] >> 27 & 1) ? _xgetbv(0) : 0;
  avx2 = (saved & 0x6) == 0x6 && (basic[2] >> 12 & 1) && (extended[1] >> 5 & 1);
  // MSVC's /arch:AVX512 may use F, DQ, CD, BW and VL.
  avx512 = avx2 && (saved & 0xE0) == 0xE0 && (extended[1] & 0xD0030000u) == 0xD0030000u;
#elif defined(__x86_64__)
  avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
#endif
  std::vector<std::string> names;
  if (avx512) names.push_back("avx512");
  if (avx2) names.push_back("avx2");
  names.push_back("portable");
  return names;
}

}  // namespace hyvar
