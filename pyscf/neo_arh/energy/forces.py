"""Derivatives of the nuclear terms in the positions of the atoms, at fixed density matrices.

Every function returns a gradient on the centres of a basis, (centres, 3). PySCF's `ip`
integrals differentiate a function in its coordinate, which is minus its centre's derivative.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyscf import gto
from pyscf.dft import numint
from pyscf.grad.rks import grids_response_cc
from pyscf.scf import jk

from ..optim.manifold import Array
from . import private_api
from .correlation import functional, near
from .groups import Group


def _by_center(basis: gto.Mole, by_function: Array) -> Array:
    spans = basis.aoslice_by_atom()[:, 2:]
    return np.array([by_function[:, start:stop].sum(axis=1) for start, stop in spans])


def one_body(basis: gto.Mole, derivative: Array, density: Array) -> Array:
    """Of Tr(h D), given the matrices of h with the first function differentiated."""
    return -2 * _by_center(basis, np.einsum("xij,ij->xi", derivative, density))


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


def point_repulsion(positions: Array, charges: Array) -> Array:
    separations = positions[:, None] - positions
    products = np.outer(charges, charges) * (1 - np.eye(len(charges)))
    distances = np.where(products != 0, np.linalg.norm(separations, axis=2), 1.0)
    return -np.einsum("ab,abx->ax", products / distances**3, separations)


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


def within_group(group: Group, densities: Array) -> Array:
    """Of Coulomb and exchange among the nuclei of a group, with one density per spin."""
    vj, vk = group.basis.RHF().Gradients().get_jk(group.basis, densities)
    shares = [
        one_body(group.basis, k - vj.sum(axis=0), d) for k, d in zip(vk, densities, strict=True)
    ]
    return group.charge**2 * np.sum(shares, axis=0)


def center_of_mass(basis: gto.Mole, density: Array, total_mass: float) -> Array:
    """Of the exchange part, for the density of one spin."""
    exchanged = density @ basis.intor("int1e_ipovlp") @ density
    second = basis.intor("int1e_ipipovlp").reshape(3, 3, basis.nao, basis.nao)
    return -2 / total_mass * _by_center(basis, np.einsum("xyij,yij->xi", second, exchanged))


def _grid_parts(grids: Any, response: bool) -> Iterator[tuple[int | None, Array, Array, Any]]:
    """The atom that some points move with, the points, their weights and those's derivatives."""
    if not response:
        yield None, grids.coords, grids.weights, None
        return
    for atom, (coords, weights, derivatives) in enumerate(grids_response_cc(grids)):
        yield atom, coords, weights, derivatives


def correlation(
    epc: str,
    mol: gto.Mole,
    electrons: Array,
    nuclei: Sequence[tuple[Group, Array]],
    grids: Any,
    grid_response: bool,
) -> Array:
    """Of electron-proton correlation, on the atoms of `mol`."""
    gradient = np.zeros((mol.natm, 3))
    for owner, coords, weights, weight_derivatives in _grid_parts(grids, grid_response):
        for group, protons in nuclei:
            points = near(group, coords)
            if not points.size:
                continue
            species = [(mol, electrons, range(mol.natm)), (group.basis, protons, group.centers)]
            values = [numint.eval_ao(basis, coords[points], deriv=1) for basis, _, _ in species]
            halves = [own[0] @ dm for own, (_, dm, _) in zip(values, species, strict=True)]
            local = functional(
                epc, *((v[0] * h).sum(axis=1) for v, h in zip(values, halves, strict=True))
            )
            kept, kept_points = local.kept, points[local.kept]
            for k, (basis, _, centers) in enumerate(species):
                weighted = halves[k][kept] * (weights[kept_points] * local.first[k])[:, None]
                share = -2 * _by_center(
                    basis, np.einsum("xgi,gi->xi", values[k][1:, kept], weighted)
                )
                np.add.at(gradient, list(centers), share)
                if owner is not None:
                    gradient[owner] -= share.sum(axis=0)
            if owner is not None:
                gradient += weight_derivatives[:, :, kept_points] @ local.energy
    return gradient
