#!/usr/bin/env python
"""
NEO-DFT. Electron-proton correlation widens the proton, which mean-field theory squeezes.
"""

from pyscf import neo_arh as neo

mol = neo.M(atom="H 0 0 -1.07; C 0 0 0; N 0 0 1.15", basis="cc-pvdz", verbose=0)

for epc in (None, "17-1", "17-2", "18-2"):
    mf = neo.KS(mol, xc="b3lyp", epc=epc).run()
    kinetic = mf.scf_summary["nuclear_kinetic"]
    print(f"epc {epc!s:5s} E = {mf.e_tot:.6f}  T(proton) = {kinetic:.5f}  {mf.cycles} iterations")
