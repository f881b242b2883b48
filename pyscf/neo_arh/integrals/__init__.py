"""Numerical kernels, exact and fitted, and the threads and memory that they use."""
