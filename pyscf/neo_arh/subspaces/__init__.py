"""Equations and eigenvalues of large operators that have a cheap model; no physics."""
