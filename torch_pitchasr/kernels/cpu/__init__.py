"""Numba kernels, imported on first use so that importing the package loads no compiler."""
