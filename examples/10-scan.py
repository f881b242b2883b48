#!/usr/bin/env python
"""
A bond scan. The scanner carries the electrons and the nuclei from one geometry to the next.
"""

from pyscf import neo_arh as neo

mol = neo.M(atom="F 0 0 0; H 0 0 0.85", basis="cc-pvdz", verbose=0)
scanner = neo.CDFT(mol, xc="hf").Gradients().as_scanner()

for distance in (0.85, 0.90, 0.95, 1.00, 1.05):
    energy, gradient = scanner(f"F 0 0 0; H 0 0 {distance}")
    cycles = scanner.base.cycles
    print(
        f"r = {distance:.2f}  E = {energy:.6f}  dE/dr = {gradient[1, 2]:+.5f}  {cycles} iterations"
    )
