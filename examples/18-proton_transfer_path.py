#!/usr/bin/env python
"""
The barrier for a proton between two fluoride ions, held 2.65 Angstrom apart, by ASE's nudged band.

Zero-point motion lowers it, and more for H than for D. The bases are small, to be quick.
"""

import numpy as np
from ase.constraints import FixAtoms
from ase.mep import NEB
from ase.optimize import BFGS
from matplotlib import pyplot

from pyscf import neo_arh as neo
from pyscf import scf


def image(nucleus, z):
    symbol = "D" if nucleus == "D" else "H"
    mol = neo.M(
        atom=f"F 0 0 -1.325; {symbol} 0 0 {z}; F 0 0 1.325", basis="6-31g", charge=-1, verbose=0
    )
    atoms = neo.to_ase(scf.RHF(mol) if nucleus == "classical" else neo.CDFT(mol, xc="hf"))
    atoms.set_constraint(FixAtoms([0, 2]))
    return atoms


figure, ax = pyplot.subplots(layout="constrained")
for nucleus in ("classical", "D", "H"):
    start = image(nucleus, -0.3)
    BFGS(start, logfile=None).run(fmax=0.02)
    end = start.positions[1, 2]
    band = [start, *(image(nucleus, z) for z in end * np.array([0.6, 0, -0.6, -1]))]
    BFGS(NEB(band, k=2.0, climb=True, method="improvedtangent"), logfile=None).run(fmax=0.05)
    energies = 1000 * np.array([atoms.get_potential_energy() for atoms in band])
    print(f"{nucleus:10} barrier {energies.max() - energies[0]:.0f} meV")
    ax.plot([atoms.positions[1, 2] for atoms in band], energies - energies[0], "o-", label=nucleus)
ax.set(xlabel="mean position of the proton / Angstrom", ylabel="energy / meV")
ax.legend()
figure.savefig("proton_transfer.png")
