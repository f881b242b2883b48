"""Orbitals to start from: along a path, and near a known solution."""
