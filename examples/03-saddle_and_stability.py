#!/usr/bin/env python
"""
For stretched H2 the spin-symmetric UHF solution has no gradient, but is a saddle point.
"""

from pyscf import gto, neo_arh, scf  # noqa: F401

mol = gto.M(atom="H 0 0 0; H 0 0 2.5", basis="cc-pvdz")
symmetric = scf.RHF(mol).run().make_rdm1()

saddle = scf.UHF(mol).arh().set(verify_minimum=False)
saddle.kernel(symmetric)
print("Hessian eigenvalues at the saddle:", saddle.hessian_eigenvalues(2))

# stability() returns orbitals that are turned downhill.
downhill = saddle.stability()[0]
saddle.kernel(downhill, saddle.mo_occ)

# By default the solver does all of this by itself.
minimum = scf.UHF(mol).arh()
minimum.kernel(symmetric)
print("Hessian eigenvalues at the minimum:", minimum.hessian_eigenvalues(2))
