"""Integrals differentiated in the positions of their centres, at fixed density matrices.

Every function returns a gradient on the centres of a basis, (centres, 3). PySCF's `ip`
integrals differentiate a function in its coordinate, which is minus its centre's derivative.
"""

from __future__ import annotations

import numpy as np

from pyscf import gto
from pyscf.scf import jk

from ..molecule import private_api
from ..optim.manifold import Array


def by_center(basis: gto.Mole, by_function: Array) -> Array:
    spans = basis.aoslice_by_atom()[:, 2:]
    return np.array([by_function[:, start:stop].sum(axis=1) for start, stop in spans])


def one_body(basis: gto.Mole, derivative: Array, density: Array) -> Array:
    """Of Tr(h D), given the matrices of h with the first function differentiated."""
    return -2 * by_center(basis, np.einsum("xij,ij->xi", derivative, density))


def attraction(
    basis: gto.Mole, density: Array, mol: gto.Mole, charges: Array
) -> tuple[Array, Array]:
    """Of an electron's attraction to `charges`: on the basis, and on the atoms of `mol`."""
    on_basis, on_atoms = np.zeros((basis.natm, 3)), np.zeros((mol.natm, 3))
    field = private_api.with_charges(basis, mol, charges)
    for atom in np.flatnonzero(charges):
        with field.with_rinv_at_nucleus(basis.natm + atom):
            share = one_body(basis, -charges[atom] * field.intor("int1e_iprinv"), density)
        on_basis += share
        on_atoms[atom] -= share.sum(axis=0)
    return on_basis, on_atoms


def coulomb(
    first: gto.Mole, first_density: Array, second: gto.Mole, second_density: Array
) -> tuple[Array, Array]:
    """Of the repulsion between two densities: on the centres of each."""

    def on(own: gto.Mole, density: Array, other: gto.Mole, source: Array) -> Array:
        potential = jk.get_jk(
            (own, own, other, other), source, "ijkl,lk->ij", "int2e_ip1", aosym="s2kl", comp=3
        )
        return one_body(own, potential, density)

    on_first = on(first, first_density, second, second_density)
    if second.natm == 1:
        return on_first, -on_first.sum(axis=0, keepdims=True)
    return on_first, on(second, second_density, first, first_density)
