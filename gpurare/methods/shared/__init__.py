"""The kernels and formulas that several methods use."""
