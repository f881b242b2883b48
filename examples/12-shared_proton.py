#!/usr/bin/env python
"""
A proton on two basis centres in the symmetric hydrogen bond of a stretched FHF-.

In a mean field the electrons follow the proton, and trap it on one side or the other.
"""

from pyscf import neo_arh as neo

mol = neo.M(
    atom="F 0 0 -1.3; F 0 0 1.3; H 0 0 -0.3; X-H 0 0 0.3",
    basis="cc-pvdz",
    charge=-1,
    nuc_centers={2: [3]},  # the ghost atom 3 is a second centre of the proton 2
)

for mf in neo.find_minima(neo.HF(mol), starts=3):
    position, curvature = mf.nuc_positions()[0, 2], mf.hessian_eigenvalues()[0]
    print(f"E = {mf.e_tot:.6f}  <z> = {position:+.3f} Bohr  lowest eigenvalue {curvature:+.4f}")
