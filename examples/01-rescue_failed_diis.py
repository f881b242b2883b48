#!/usr/bin/env python
"""
DIIS swings between an ionic and a neutral state of a stretched bond. Add .arh().
"""

from pyscf import gto, neo_arh, scf  # noqa: F401  (importing neo_arh attaches .arh)

mol = gto.M(atom="Mg 0 0 0; F 0 0 3.05", basis="cc-pvdz", spin=1)

diis = scf.UHF(mol).run()
rescued = scf.UHF(mol).arh().run()

for name, mf in (("DIIS", diis), ("ARH", rescued)):
    print(f"{name:5s} converged: {mf.converged!s:5s}  E = {mf.e_tot:.6f}  cycles: {mf.cycles}")
