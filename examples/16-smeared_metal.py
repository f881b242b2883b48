#!/usr/bin/env python
"""
Aluminium. With smearing, orbitals and occupations minimise the free energy together.
"""

import numpy as np

from pyscf import neo_arh  # noqa: F401  (importing neo_arh attaches .arh)
from pyscf.pbc import dft, gto

cell = gto.M(
    a=2.025 * (1 - np.eye(3)),
    atom="Al 0 0 0",
    basis="gth-szv",
    pseudo="gth-pade",
    spin=1,  # three electrons; a restricted mean field ignores it
    ke_cutoff=12,  # with the basis and the precision, enough for a quick look
    precision=1e-4,
    verbose=0,
)
mf = dft.KRKS(cell, cell.make_kpts([4, 4, 4])).smearing(0.02).arh()

print("width    e_tot       e_free      e_zero     cycles")
for width in (0.02, 0.005, 0.001):
    mf.run(sigma=width)  # each run starts from the last
    print(f"{width:5.3f} {mf.e_tot:11.6f} {mf.e_free:11.6f} {mf.e_zero:11.6f} {mf.cycles:5d}")
