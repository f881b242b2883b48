#!/usr/bin/env python
"""
Core-level binding energies, as differences of two SCF energies. Each hole sits on one atom.
"""

from pyscf import dft, gto
from pyscf import neo_arh as neo
from pyscf.data.nist import HARTREE2EV

mol = gto.M(atom="O 0 0 -1.16; C 0 0 0; O 0 0 1.16", basis="def2-svp", verbose=0)
ground = dft.RKS(mol, xc="pbe0").arh().run()

for atom in (1, 2):
    ion = neo.excite(ground, "core", None, atom=atom).run()
    binding = (ion.e_tot - ground.e_tot) * HARTREE2EV
    print(f"{mol.atom_symbol(atom)} 1s: {binding:.1f} eV, saddle order {ion.saddle_order}")
