#!/usr/bin/env python
"""
Silicon with k-points. The result is PySCF's own kind, so its bands and forces work.
"""

import numpy as np

from pyscf import neo_arh  # noqa: F401  (importing neo_arh attaches .arh)
from pyscf.data import nist
from pyscf.pbc import dft, gto

cell = gto.M(
    a=2.716 * (1 - np.eye(3)),
    atom="Si 0 0 0; Si 1.358 1.358 1.358",
    basis="gth-szv",
    pseudo="gth-pade",
    ke_cutoff=15,  # with the basis and the k-points, too little for more than a quick look
    precision=1e-5,
    verbose=0,
)
mf = dft.KRKS(cell, cell.make_kpts([2, 2, 2])).arh().run()
print(f"verified minimum: {mf.converged}, at {mf.e_tot:.8f} Ha a cell, in {mf.cycles} cycles")

for name, point in {"Gamma": (0, 0, 0), "X": (0.5, 0, 0.5), "L": (0.5, 0.5, 0.5)}.items():
    levels = mf.get_bands(cell.get_abs_kpts(np.array(point)))[0] * nist.HARTREE2EV
    print(f"direct gap at {name}: {levels[4] - levels[3]:.2f} eV")
