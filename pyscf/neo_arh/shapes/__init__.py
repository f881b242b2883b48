"""PySCF's arrays of densities and orbitals, and how they map to blocks."""
