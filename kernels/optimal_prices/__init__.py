"""Kernels that search for the best prices."""
