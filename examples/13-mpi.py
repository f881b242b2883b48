#!/usr/bin/env python
"""
Spread a search for minima over MPI ranks. Needs mpi4py:

    mpiexec -n 3 python -m mpi4py.futures 13-mpi.py

Any other concurrent.futures executor serves in the same way.
"""

from mpi4py.futures import MPIPoolExecutor

from pyscf import gto, scf
from pyscf import neo_arh as neo

if __name__ == "__main__":
    mol = gto.M(atom=[("H", (0, 0, 2.0 * k)) for k in range(6)], basis="6-31g")
    with MPIPoolExecutor() as executor:
        print(executor.num_workers, "workers")
        neo.find_minima(scf.UHF(mol), starts=10, centers=["H"], executor=executor)
