#!/usr/bin/env python
"""
Pictures of a proton: a cube and a Molden file for a viewer, and a plot through the bond.
"""

import numpy as np
from matplotlib import pyplot

from pyscf import neo_arh as neo

figure, axes = pyplot.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
along, across = np.meshgrid(np.linspace(1.0, 2.6, 81), np.linspace(-0.8, 0.8, 81))
points = np.column_stack([across.ravel(), 0 * along.ravel(), along.ravel()])

for ax, symbol in zip(axes, "HD", strict=True):
    mol = neo.M(atom=f"F 0 0 0; {symbol} 0 0 0.92", basis="cc-pvdz")
    mf = neo.KS(mol, xc="b3lyp", epc="17-2").run()
    neo.write_cube(mf, f"{symbol}F.cube")
    neo.write_molden(mf, f"{symbol}F.molden")

    orbital = mol.nuc_mol.eval_gto("GTOval", points) @ mf.nuc_coeff[:, 0]
    picture = ax.contourf(along, across, orbital.reshape(along.shape) ** 2, 12, cmap="Blues")
    figure.colorbar(picture, label="density / Bohr$^{-3}$", shrink=0.7)
    ax.set(title=f"{symbol} in {symbol}F", xlabel="distance from F / Bohr", aspect="equal")
axes[0].set(ylabel="across the bond / Bohr")
figure.savefig("proton_density.png")
