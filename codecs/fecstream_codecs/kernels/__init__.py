"""numba kernels. They do not check bounds: their callers validate."""
