#!/usr/bin/env python
"""
The infrared spectrum of formic acid, and what a deuteron on its oxygen changes.

The basis is small, to be quick, and the geometry is the minimum for it with two quantum protons.
"""

from matplotlib import pyplot

from pyscf import neo_arh as neo

ATOMS = "C .014 .437 0; O -1.007 -.445 0; O 1.173 .134 0; H -.382 1.461 0; {} -.706 -1.387 0"

figure, ax = pyplot.subplots(layout="constrained")
for symbol in "HD":
    mol = neo.M(atom=ATOMS.format(symbol), basis="3-21g", verbose=0)
    hessian = neo.CDFT(mol, xc="hf").run().Hessian()
    wavenumbers, intensities = hessian.infrared()
    print(
        f"HCOO{symbol}:",
        ", ".join(f"{w:.0f} ({i:.0f})" for w, i in zip(wavenumbers, intensities, strict=True)),
    )
    neo.plot_spectrum(hessian, ax, label=f"HCOO{symbol}")
print("in cm-1 (km/mol)")
figure.savefig("formic_acid.png")
