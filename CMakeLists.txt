cmake_minimum_required(VERSION 3.18)
project(gpurare LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# Every file in kernels/methods is a kernel of that name.
file(GLOB methods CONFIGURE_DEPENDS kernels/methods/*.cuh)
foreach(path ${methods})
  get_filename_component(name ${path} NAME_WE)
  string(APPEND includes "#include \"methods/${name}.cuh\"\n")
  string(APPEND entries " X(${name})")
endforeach()
file(CONFIGURE OUTPUT all_methods.hpp CONTENT "${includes}#define FOR_EACH_METHOD(X)${entries}\n")

nanobind_add_module(_cpu kernels/cpu/module.cpp)

function(add_variant name)
  add_library(${name} OBJECT kernels/cpu/variant.cpp)
  target_include_directories(${name} PRIVATE kernels ${CMAKE_CURRENT_BINARY_DIR})
  target_compile_definitions(${name} PRIVATE VARIANT=${name})
  target_compile_options(${name} PRIVATE -O3 -fno-strict-aliasing -ffp-contract=fast -fvisibility=hidden ${ARGN})
  target_sources(_cpu PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_variant(kPortable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_variant(kAvx2 -mavx2 -mfma)
  add_variant(kAvx512 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_cpu PRIVATE GPURARE_X86)
endif()

install(TARGETS _cpu LIBRARY DESTINATION gpurare)
