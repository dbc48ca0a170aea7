"""Kernels that summarise arrays: gap statistics, ranges of chunks, and a fitted line."""
