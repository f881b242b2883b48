"""Orbitals with smeared occupations, which change together with them."""
