cmake_minimum_required(VERSION 3.18)
project(hyvar LANGUAGES CXX)

option(HYVAR_WERROR "Treat compiler warnings as errors" OFF)
option(HYVAR_SANITISE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

# cmeel-eigen installs Eigen's headers under a prefix of its own, on Python's path.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import pathlib, sys; print(';'.join((pathlib.Path(p) / 'cmeel.prefix/include').as_posix() for p in sys.path), end='')"
  OUTPUT_VARIABLE cmeel_includes)
find_path(EIGEN_INCLUDE Eigen/Core HINTS ${cmeel_includes} PATH_SUFFIXES eigen3 REQUIRED)

# Parsing Eigen takes longer than compiling a kernel, so a module's kernels are compiled as one file.
set_source_files_properties(cpp/bindings.cpp PROPERTIES
  SKIP_UNITY_BUILD_INCLUSION ON COMPILE_OPTIONS $<$<NOT:$<BOOL:${MSVC}>>:-O1>)

# One module for each instruction set: Eigen's inline functions would break the one-definition rule
# if two sets shared a binary.
function(add_kernels name)
  set(module _core_${name})
  pybind11_add_module(${module} NO_EXTRAS
    cpp/bindings.cpp cpp/correlate.cpp cpp/letkf.cpp cpp/local.cpp cpp/pack.cpp cpp/predict.cpp cpp/recursive_filter.cpp
    cpp/sampling.cpp cpp/schur.cpp cpp/series.cpp cpp/tree.cpp cpp/tridiagonal.cpp cpp/waves.cpp)
  set_target_properties(${module} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${module} SYSTEM PRIVATE "${EIGEN_INCLUDE}")
  target_compile_definitions(${module} PRIVATE
    HYVAR_MODULE=${module} EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE EIGEN_FAST_MATH=0)
  target_compile_options(${module} PRIVATE ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${module} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  if(NOT MSVC)
    # GCC takes the sources of a unity build for headers, and then objects to their anonymous namespaces.
    target_compile_options(${module} PRIVATE -Wall -Wextra $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>
                           $<$<BOOL:${HYVAR_WERROR}>:-Werror>)
  endif()
  if(HYVAR_SANITISE)
    target_compile_options(${module} PRIVATE -fsanitize=address,undefined -fno-sanitize-recover=all -O1 -g1)
    target_link_options(${module} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${module} LIBRARY DESTINATION hyvar/kernels)
endfunction()

add_kernels(portable)

set(processor "${CMAKE_SYSTEM_PROCESSOR}")
if(CMAKE_OSX_ARCHITECTURES)
  set(processor "${CMAKE_OSX_ARCHITECTURES}")
endif()
if(processor MATCHES "^(x86_64|AMD64|amd64)$" AND CMAKE_SIZEOF_VOID_P EQUAL 8)
  if(MSVC)
    add_kernels(avx2 /arch:AVX2)
    add_kernels(avx512 /arch:AVX512)
  else()
    add_kernels(avx2 -mavx2 -mfma)
    # GCC 12's own AVX-512 header trips its uninitialised-value warnings (GCC bug 105593).
    add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl
                $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized> $<$<CXX_COMPILER_ID:GNU>:-Wno-uninitialized>)
  endif()
endif()

# Vectors of eight doubles on any processor, so that AVX-512's tile shapes are always tested.
if(HYVAR_SANITISE)
  add_kernels(wide -DHYVAR_PACKETS=4)
endif()
