#!/usr/bin/env python
"""
Water pulls an acid's proton outwards. Plots its density along the bond, and the change.
"""

import numpy as np
from matplotlib import pyplot

from pyscf import neo_arh as neo

mol = neo.M(atom="Cl 0 0 0; H 0 0 1.29", basis="6-31g*", verbose=0)
runs = {"gas": neo.HF(mol).run(), "water": neo.HF(mol).PCM().run()}

along = np.linspace(1.8, 3.2, 141)
functions = mol.nuc_mol.eval_gto("GTOval", np.outer(along, [0, 0, 1]))
densities = {name: (functions @ mf.nuc_coeff[:, 0]) ** 2 for name, mf in runs.items()}
figure, (above, below) = pyplot.subplots(2, sharex=True, layout="constrained")
for name, mf in runs.items():
    print(f"{name:5}  E = {mf.e_tot:.6f}  mean distance {mf.nuc_positions()[0, 2]:.4f} Bohr")
    above.plot(along, densities[name], label=name)
below.plot(along, densities["water"] - densities["gas"], "k")
above.set(ylabel="proton density / Bohr$^{-3}$")
above.legend()
below.set(xlabel="distance from Cl / Bohr", ylabel="water less gas")
figure.savefig("solvated_acid.png")
