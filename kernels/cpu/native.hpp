#pragma once
#include <nanobind/nanobind.h>

#include "variant.hpp"

void define_native(nanobind::module_& module, const HostFunctions& functions);
