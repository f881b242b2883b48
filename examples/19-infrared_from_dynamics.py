#!/usr/bin/env python
"""
An infrared spectrum from a short trajectory: the Fourier transform of the dipole's velocity.

A quantum proton vibrates more slowly than a classical one. Longer runs give sharper lines.
"""

import numpy as np
from ase import units
from ase.md.verlet import VelocityVerlet
from matplotlib import pyplot

from pyscf import neo_arh as neo
from pyscf import scf

STEPS, FEMTOSECONDS, LIGHT_CM_PER_FS = 60, 0.5, 2.99792458e-5
mol = neo.M(atom="F 0 0 0; H 0 0 0.93", basis="6-31g", verbose=0)

figure, ax = pyplot.subplots(layout="constrained")
for name, mf in {"classical": scf.RHF(mol), "quantum": neo.CDFT(mol, xc="hf")}.items():
    atoms = neo.to_ase(mf)
    steps = VelocityVerlet(atoms, FEMTOSECONDS * units.fs).irun(STEPS)
    current = np.diff([atoms.get_dipole_moment() for _ in steps], axis=0)
    power = (abs(np.fft.rfft(current * np.hanning(STEPS)[:, None], 8192, axis=0)) ** 2).sum(axis=1)
    wavenumbers = np.fft.rfftfreq(8192, FEMTOSECONDS) / LIGHT_CM_PER_FS
    print(f"{name:10} band at {wavenumbers[power.argmax()]:.0f} cm-1")
    ax.plot(wavenumbers, power / power.max(), label=name)
ax.set(xlabel="wavenumber / cm$^{-1}$", ylabel="absorption", xlim=(1000, 7000))
ax.legend()
figure.savefig("infrared_from_dynamics.png")
