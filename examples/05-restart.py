#!/usr/bin/env python
"""
Continue an interrupted run from its checkpoint, and use it as the guess in larger bases.
"""

from pyscf import neo_arh as neo

geometry = "F 0 0 0; H 0 0 0.92"

# A job that is cut short. A kill at any moment would leave a whole file, too.
neo.HF(neo.M(atom=geometry, basis="cc-pvdz")).run(chkfile="hf.chk", max_cycle=3)

# The file alone holds the molecule, the settings, the electrons and the nuclei.
mf = neo.load("hf.chk").run(max_cycle=50)
print("continued in", mf.cycles, "iterations")

larger = neo.HF(neo.M(atom=geometry, basis="cc-pvtz", nuc_basis="pb5-f"))
larger.kernel(larger.from_chk("hf.chk"))
print("projected, and converged in", larger.cycles, "iterations")
