"""How kernels run: in the Python interpreter for small jobs, or compiled by Numba for large ones.

Both ways run the same source and give the same bits. Numba is imported only when it is needed.
"""
