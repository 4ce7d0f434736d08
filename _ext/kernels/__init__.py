"""The numerical kernels, on SciPy's BLAS and LAPACK and the vectorised loops in c/."""
