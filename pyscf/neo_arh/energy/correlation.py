"""Electron-proton correlation: a local functional of the two densities.

libxc takes the electrons as spin up and the protons as spin down. The term lives on the grid
points near each group. Its kernel in the proton density diverges where that density vanishes,
but only its product with the squared change of the density is needed, which goes to zero there;
so those points are left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyscf.dft import libxc, numint

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response, summed
from .groups import Group
from .resources import in_shares
from .spin import SpinCase
from .total import Contribution, Role

FUNCTIONALS = {
    "17-1": "LDA_C_EPC17",
    "17-2": "LDA_C_EPC17_2",
    "18-1": "LDA_C_EPC18_1",
    "18-2": "LDA_C_EPC18_2",
}
#: Proton densities that do not count, on the exact level and on the cheap one.
NEGLIGIBLE, CHEAPLY_NEGLIGIBLE = 1e-13, 1e-9


def near(group: Group, coords: Array, negligible: float = NEGLIGIBLE) -> Array:
    """The points where an orbital of the group can have any density."""
    basis = group.basis
    widest = min(basis.bas_exp(shell).min() for shell in range(basis.nbas))
    squares = ((coords[:, None] - basis.atom_coords()) ** 2).sum(axis=2).min(axis=1)
    return np.flatnonzero(2 * widest * squares < -np.log(negligible))


class Local(NamedTuple):
    """The functional on the points `kept`: (electron, proton) and (ee, ep, pp) derivatives."""

    kept: Array
    energy: Array
    first: Array
    second: Array


def functional(
    name: str, electrons: Array, protons: Array, negligible: float = NEGLIGIBLE
) -> Local:
    kept = np.flatnonzero((protons > negligible) & (electrons > NEGLIGIBLE))
    if not kept.size:
        return Local(kept, np.empty(0), np.empty((2, 0)), np.empty((3, 0)))
    densities = np.array([electrons[kept], protons[kept]])
    per_particle, first, second, _ = libxc.eval_xc(FUNCTIONALS[name], densities, spin=1, deriv=2)
    return Local(kept, per_particle * densities.sum(axis=0), first[0].T, second[0].T)


def density_on_grid(values: Array, blocks: Sequence[Block]) -> Array:
    return np.sum([(values @ b.occupied) ** 2 @ b.occupations[0] for b in blocks], axis=0)


class _Patch(NamedTuple):
    """One group's grid points: weights, and the values of both bases on them."""

    weights: Array
    electronic: Array
    nuclear: Array


class ElectronProtonCorrelation:
    """The term on one grid, without the points whose proton density is below `negligible`."""

    name = "epc"
    role = Role.ALWAYS_EXACT

    def __init__(
        self,
        epc: str,
        groups: Sequence[Group],
        grids: Any,
        spin: SpinCase,
        memory: float,
        negligible: float = NEGLIGIBLE,
    ) -> None:
        self._epc, self._grids, self._spin, self._negligible = epc, grids, spin, negligible
        self._groups = groups
        self._points = {group: near(group, grids.coords, negligible) for group in groups}
        size = 8.0 * sum(p.size * (grids.mol.nao + g.basis.nao) for g, p in self._points.items())
        self._is_stored = size < memory
        self._stored: dict[Group, _Patch] = {}

    def _patch(self, group: Group) -> _Patch:
        if group in self._stored:
            return self._stored[group]
        points = self._points[group]
        coords, bases = self._grids.coords[points], (self._grids.mol, group.basis)
        values = (np.ascontiguousarray(numint.eval_ao(basis, coords)) for basis in bases)
        patch = _Patch(self._grids.weights[points], *values)
        if self._is_stored:
            self._stored[group] = patch
        return patch

    def _local(self, group: Group, blocks: Sequence[Block]) -> tuple[_Patch, Local]:
        """The functional, with the patch cut down to the points that it kept."""
        patch = self._patch(group)
        protons = density_on_grid(patch.nuclear, [blocks[index] for index in group.members])
        electrons = density_on_grid(patch.electronic, [blocks[k] for k in self._spin.indices])
        local = functional(self._epc, electrons, protons, self._negligible)
        return _Patch(*(array[local.kept] for array in patch)), local

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        energy, on_electrons = 0.0, np.zeros_like(blocks[0].overlap)
        potentials: ByBlock = {}
        kernels: dict[int, tuple[Array, Array]] = {}
        for group in self._groups:
            patch, local = self._local(group, blocks)
            energy += float(patch.weights @ local.energy)
            on_electrons += _matrix(patch.electronic, patch.weights * local.first[0])
            potentials |= group.for_each_spin(
                _matrix(patch.nuclear, patch.weights * local.first[1])
            )
            kernels |= dict.fromkeys(
                group.members, (patch.nuclear, patch.weights * local.second[2])
            )

        def self_response(index: int, orbitals: Array) -> Array | None:
            if index not in kernels:
                return None
            values, kernel = kernels[index]
            return np.array([_matrix(values, 2 * kernel * phi**2) for phi in (values @ orbitals).T])

        potentials |= self._spin.split(self._spin.for_each_spin(on_electrons))
        return Contribution(energy, potentials, self_response=self_response)

    def _patch_response(self, group: Group, blocks: Sequence[Block]) -> Response:
        patch, local = self._local(group, blocks)
        kernel = (patch.weights * local.second)[[[0, 1], [1, 2]]]
        species = [(patch.electronic, self._spin.indices), (patch.nuclear, tuple(group.members))]
        orbitals = {k: values @ blocks[k].occupied for values, indices in species for k in indices}

        def response(lefts: Sequence[Array]) -> ByBlock:
            changes = [
                sum(
                    2 * (values @ lefts[k] * orbitals[k]) @ blocks[k].occupations[0]
                    for k in indices
                )
                for values, indices in species
            ]
            potentials = np.einsum("stg,tg->sg", kernel, changes)
            return {
                k: (values.T @ (potential[:, None] * orbitals[k]))[None]
                for (values, indices), potential in zip(species, potentials, strict=True)
                for k in indices
            }

        return response

    def response(self, blocks: Sequence[Block]) -> Response:
        if not self._is_stored:
            return lambda lefts: summed(
                [self._patch_response(g, blocks)(lefts) for g in self._groups]
            )
        patches = [self._patch_response(group, blocks) for group in self._groups]
        return lambda lefts: summed(
            in_shares(lambda share: summed([r(lefts) for r in share]), patches)
        )


def _matrix(values: Array, weights: Array) -> Array:
    return values.T @ (weights[:, None] * values)
