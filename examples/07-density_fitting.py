#!/usr/bin/env python
"""
Two uses of density fitting: as a way to the exact answer, and as the answer.
"""

from pyscf import neo_arh as neo

mol = neo.M(
    atom="O 0 0 0.08; H 0 0.94 -0.2; H 0.814 -0.47 -0.2; H -0.814 -0.47 -0.2",
    basis="def2-tzvp",
    charge=1,
    verbose=0,
)
runs = {
    "exact integrals": neo.HF(mol).set(two_level=False),
    "two levels (the default for larger molecules)": neo.HF(mol).set(two_level=True),
    "density_fit()": neo.HF(mol).density_fit(),
}
for name, mf in runs.items():
    print(f"E = {mf.kernel():.9f}  {mf.builds}  {name}")
