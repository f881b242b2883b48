"""Optimisation on products of Grassmann manifolds, in NumPy and SciPy alone.

Nothing here knows an electron from a proton.
"""
