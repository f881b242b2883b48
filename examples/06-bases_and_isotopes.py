#!/usr/bin/env python
"""
Nuclear basis sets and isotopes. Named sets are scaled to the mass; your own shells are not.
"""

from pyscf import neo_arh as neo

own_shells = [[0, [8.0, 1.0]], [0, [16.0, 1.0]], [1, [12.0, 1.0]]]

for symbol, nuc_basis in [
    ("H", own_shells),
    ("H", "pb4-d"),
    ("H", "8s8p8d"),
    ("D", "pb4-d"),
    ("T", "pb4-d"),
]:
    mol = neo.M(atom=f"F 0 0 0; {symbol} 0 0 0.92", basis="cc-pvdz", nuc_basis=nuc_basis, verbose=0)
    mf = neo.HF(mol).run()
    kinetic = mf.scf_summary["nuclear_kinetic"]
    print(f"{symbol}F {mol.nuc_mol.nao:3d} functions  E = {mf.e_tot:.6f}  T = {kinetic:.6f}")

# Only some nuclei quantum: by index, by symbol, or with a trailing Q.
mol = neo.M(atom="O 0 0 0; H 0 0 0.96 Q; H 0.93 0 -0.24", basis="cc-pvdz")
print("quantum atoms:", mol.quantum_atoms)
