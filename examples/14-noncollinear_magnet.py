#!/usr/bin/env python
"""
Three spins on a triangle cannot all be antiparallel. They settle at 120 degrees.
"""

import numpy as np

from pyscf import gto, lib, neo_arh, scf  # noqa: F401  (importing neo_arh attaches .arh)

angles = np.radians([0, 120, 240])
atoms = [("H", (0.87 * np.cos(angle), 0.87 * np.sin(angle), 0)) for angle in angles]
mol = gto.M(atom=atoms, basis="cc-pvdz", spin=1, verbose=0)

collinear = scf.UHF(mol).arh().run()
mf = collinear.to_ghf().run()  # a saddle among generalised orbitals, which the solver leaves
print(f"collinear {collinear.e_tot:.8f}, noncollinear {mf.e_tot:.8f}")

populations = (mf.make_rdm1() @ mf.get_ovlp()).reshape(2, mol.nao, 2, mol.nao)
by_function = np.einsum("xts,siti->ix", lib.PauliMatrices, populations).real
spins = np.array([by_function[a:b].sum(axis=0) for a, b in mol.aoslice_by_atom()[:, 2:]])
spins /= np.linalg.norm(spins, axis=1, keepdims=True)
print(
    "angles between the spins:",
    np.degrees(np.arccos((spins @ spins.T)[np.triu_indices(3, 1)])).round(1),
)
