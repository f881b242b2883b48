#!/usr/bin/env python
"""
Constrained NEO geometries and frequencies of H2O and D2O, beside the classical ones.

The constrained energy holds the zero-point motion, so its harmonic frequencies carry part of
the anharmonicity. Needs geomeTRIC. For quantitative figures use a functional and a larger basis.
"""

import numpy as np

from pyscf import neo_arh as neo
from pyscf import scf
from pyscf.geomopt.geometric_solver import optimize
from pyscf.hessian import thermo

methods = {"classical": scf.RHF, "CNEO": lambda mol: neo.CDFT(mol, xc="hf")}
rows = []
for symbol in ("H", "D"):
    atom = f"O 0 0 0.11; {symbol} 0 0.77 -0.46; {symbol} 0 -0.77 -0.46"
    for name, method in methods.items():
        mol = optimize(method(neo.M(atom=atom, basis="cc-pvdz", verbose=0)))
        hessian = method(mol).run().Hessian().kernel()
        wavenumbers = thermo.harmonic_analysis(mol, hessian)["freq_wavenumber"]
        bond = np.linalg.norm(np.subtract(*mol.atom_coords("Angstrom")[:2]))
        rows.append(f"{symbol}2O {name:10s} r = {bond:.4f} A  {wavenumbers.round()} 1/cm")
print(*rows, sep="\n")
