"""Kernels for given prices: the optimal policy, the revenue curve, and what a release earns."""
