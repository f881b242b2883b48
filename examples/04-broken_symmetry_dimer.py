#!/usr/bin/env python
"""
The antiferromagnetic state of Mn2O2. find_minima first flips one metal of the high-spin
solution, and then tries other starts.
"""

from pyscf import gto, scf
from pyscf import neo_arh as neo

mol = gto.M(
    atom="Mn 0 0 1.35; Mn 0 0 -1.35; O 0 1.35 0; O 0 -1.35 0",
    basis="lanl2dz",
    ecp={"Mn": "lanl2dz"},
    spin=0,
)
minima = neo.find_minima(scf.UHF(mol), starts=2)

lowest = minima[0]  # a converged mean field, ready for gradients or correlation
print(f"lowest: E = {lowest.e_tot:.6f}, <S^2> = {lowest.spin_square()[0]:.2f}")
