"""Numba kernels: arrays in, arrays out. The notation is that of docs/model.md."""
