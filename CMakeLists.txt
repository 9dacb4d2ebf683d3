# Builds the native engine, once for each instruction set. Without a compiler that can build it, the
# install goes on and jaxprox runs its JAX engine.
cmake_minimum_required(VERSION 3.20)
project(jaxprox LANGUAGES NONE)

option(JAXPROX_REQUIRE_ENGINE "Fail if the engine cannot be built" OFF)
option(JAXPROX_WARNINGS_AS_ERRORS "Fail on any warning of -Wall or -Wextra" OFF)
set(JAXPROX_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")
set(JAXPROX_PREBUILT "" CACHE PATH "An unpacked wheel, whose engine is installed without a build")

if(JAXPROX_PREBUILT)
  file(GLOB engines "${JAXPROX_PREBUILT}/jaxprox/_engine/*")
  install(PROGRAMS ${engines} DESTINATION jaxprox/_engine)
  return()
endif()

macro(give_up reason)
  if(JAXPROX_REQUIRE_ENGINE)
    message(FATAL_ERROR "The native engine cannot be built: ${reason}")
  endif()
  message(WARNING "jaxprox is installed without its native engine: ${reason}")
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  give_up("no working C++ compiler was found")
endif()
enable_language(CXX)
if(WIN32 OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  give_up("it needs GCC or Clang, on 64-bit Linux or macOS")
endif()

find_package(Python COMPONENTS Interpreter REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
    "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

include(CheckCXXSourceCompiles)
set(CMAKE_REQUIRED_INCLUDES "${jaxlib}/include")
check_cxx_source_compiles("#include \"xla/ffi/api/ffi.h\"\nint main() {}" compiles_headers)
if(NOT compiles_headers)
  give_up("the compiler cannot read jaxlib's headers, which need C++17")
endif()

# Not -ffast-math, which would lose exact zeros and tests for NaN.
add_compile_options(-fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Otherwise the order of a sum could depend on the address of its terms.
  add_compile_options(--param=vect-max-peeling-for-alignment=0 -Wno-psabi)
else()
  add_compile_options(-Wno-pass-failed)
endif()
if(JAXPROX_WARNINGS_AS_ERRORS)
  add_compile_options(-Wall -Wextra -Werror)
endif()
if(JAXPROX_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=${JAXPROX_SANITIZE} -fno-sanitize-recover=all)
  add_compile_definitions(_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${JAXPROX_SANITIZE})
endif()
include_directories(native)
find_package(Threads REQUIRED)

add_library(handlers OBJECT native/handlers.cc)
target_include_directories(handlers SYSTEM PRIVATE "${jaxlib}/include")

function(add_engine name)
  add_library(${name} MODULE native/engine.cc $<TARGET_OBJECTS:handlers>)
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION jaxprox/_engine)
endfunction()

set(avx2_flags "")
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(avx2_flags -mavx2 -mfma)
endif()

if(JAXPROX_SANITIZE)
  # Tests run it where it is built, so it needs only the instruction set that would be loaded here.
  include(CheckCXXSourceRuns)
  check_cxx_source_runs([[
    int main() { return !(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")); }
  ]] has_avx2)
  if(NOT has_avx2)
    set(avx2_flags "")
  endif()
  add_engine(sanitized ${avx2_flags})
  return()
endif()

add_engine(baseline)
if(avx2_flags)
  add_engine(avx2 ${avx2_flags})
endif()
