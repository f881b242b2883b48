#!/usr/bin/env python
"""
NEO Hartree-Fock for the Zundel cation H5O2+, with all five protons as quantum particles.
"""

from pyscf import neo_arh as neo

mol = neo.M(
    atom="""
    O   0.00   0.00   1.20
    O   0.00   0.00  -1.20
    H   0.00   0.05   0.00
    H   0.79  -0.24   1.70
    H  -0.53   0.65   1.68
    H  -0.79  -0.24  -1.70
    H   0.53   0.65  -1.68
    """,
    basis="def2-svp",
    charge=1,
    nuc_basis="pb4-d",
)
mf = neo.HF(mol).arh().run()
print(f"{mf.cycles} iterations, {mf.builds}")
mf.analyze()
