#!/usr/bin/env python
"""
Six solvers, one energy. The cost of a large calculation is its number of J/K builds.
"""

from pyscf import neo_arh as neo

mol = neo.M(atom="O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47", basis="cc-pvdz", verbose=0)
mf = neo.HF(mol).set(verify_minimum=False, conv_tol_grad=1e-5)

runs = {
    "arh()": mf.arh(),
    "trah()": mf.trah(),
    "arh(published=True)": mf.arh(published=True),
    "roothaan()": mf.roothaan(),
    "roothaan(alternating=True)": mf.roothaan(alternating=True),
    "gdm()": mf.gdm(),
}
for name, run in runs.items():
    run.kernel()
    print(f"{name:27s} E = {run.e_tot:.8f} {run.cycles:4d} iterations {run.builds.exact:4d} builds")

neo.plot_history(runs).figure.savefig("convergence.png")
