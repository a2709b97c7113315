"""Hand-written numba code that generated kernels call. It is imported only when something must be compiled."""
