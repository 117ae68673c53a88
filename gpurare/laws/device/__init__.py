"""The tables that kernels read. Each class mirrors its namesake in kernels/tables.cuh."""
