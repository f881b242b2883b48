"""Electron-proton correlation: a local functional of the two densities.

libxc takes the electrons as spin up and the protons as spin down. The term lives on the grid
points near each group. Its kernel in the proton density diverges where that density vanishes,
but only its product with the squared change of the density is needed, which goes to zero there;
so those points are left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyscf.dft import libxc, numint
from pyscf.grad.rks import grids_response_cc

from ..energy.level import Level
from ..energy.system import NuclearSystem
from ..energy.term import Contribution, NuclearTerm, Switch
from ..integrals.derivatives import by_center
from ..integrals.resources import in_shares
from ..nuclei.group import Group
from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response, summed

FUNCTIONALS = {
    "17-1": "LDA_C_EPC17",
    "17-2": "LDA_C_EPC17_2",
    "18-1": "LDA_C_EPC18_1",
    "18-2": "LDA_C_EPC18_2",
}
#: Proton densities that do not count, on the exact level and on the cheap one.
NEGLIGIBLE, CHEAPLY_NEGLIGIBLE = 1e-13, 1e-9


def functional_name(epc: Any) -> str | None:
    """The key of `FUNCTIONALS` for a user's spelling."""
    name = str(epc).lower().removeprefix("epc").lstrip("-_")
    if not epc or name == "none":
        return None
    if name not in FUNCTIONALS:
        raise ValueError(f"epc is {epc!r}; choose from {', '.join(FUNCTIONALS)} or None.")
    return name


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


class ElectronProtonCorrelation(NuclearTerm):
    """It acts on all isotopes of hydrogen."""

    name = "epc"
    label = "electron-proton correlation"
    switch = Switch("epc", example="17-2", kohn_sham=True)
    approximable = True

    @classmethod
    def applies(cls, system: NuclearSystem) -> bool:
        return functional_name(system.switches.get("epc")) is not None

    def __init__(self, system: NuclearSystem, level: Level) -> None:
        super().__init__(system, level)
        self._epc = str(functional_name(system.switches["epc"]))
        self._grids, self._spin = level.grids(), system.spin
        self._negligible = CHEAPLY_NEGLIGIBLE if level.cheap else NEGLIGIBLE
        self._groups = [group for group in system.groups if group.charge == 1]
        self._stored: dict[Group, _Patch] = {}

    @cached_property
    def _points(self) -> dict[Group, Array]:
        return {group: near(group, self._grids.coords, self._negligible) for group in self._groups}

    @cached_property
    def _is_stored(self) -> bool:
        nao = self.system.mol.nao
        size = 8.0 * sum(p.size * (nao + group.basis.nao) for group, p in self._points.items())
        return size < self.level.memory / 4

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

        potentials |= self._spin.on_blocks(on_electrons)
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

    def position_derivative(self, blocks: Sequence[Block], grid_response: bool) -> Array:
        mol, electrons = self.system.mol, self._spin.total_density(blocks)
        gradient = np.zeros((mol.natm, 3))
        for part in _grid_parts(self._grids, grid_response):
            for group in self._groups:
                protons = group.densities(blocks).sum(axis=0)
                species = [(mol, electrons, range(mol.natm)), (group.basis, protons, group.centers)]
                if (points := near(group, part.coords)).size:
                    self._add_derivative(gradient, part, points, species)
        return gradient

    def _add_derivative(
        self, gradient: Array, part: _GridPart, points: Array, species: Sequence[Any]
    ) -> None:
        """`species` holds the basis, density matrix and centres of electrons and protons."""
        values = [numint.eval_ao(basis, part.coords[points], deriv=1) for basis, _, _ in species]
        halves = [own[0] @ dm for own, (_, dm, _) in zip(values, species, strict=True)]
        densities = [(v[0] * h).sum(axis=1) for v, h in zip(values, halves, strict=True)]
        local = functional(self._epc, densities[0], densities[1])
        kept, kept_points = local.kept, points[local.kept]
        for k, (basis, _, centers) in enumerate(species):
            weighted = halves[k][kept] * (part.weights[kept_points] * local.first[k])[:, None]
            share = -2 * by_center(basis, np.einsum("xgi,gi->xi", values[k][1:, kept], weighted))
            np.add.at(gradient, list(centers), share)
            if part.owner is not None:
                gradient[part.owner] -= share.sum(axis=0)
        if part.owner is not None:
            gradient += part.weight_derivatives[:, :, kept_points] @ local.energy


class _GridPart(NamedTuple):
    """Points that move with the atom `owner`, or that stand still."""

    coords: Array
    weights: Array
    weight_derivatives: Any = None
    owner: int | None = None


def _grid_parts(grids: Any, moving: bool) -> Iterator[_GridPart]:
    if not moving:
        yield _GridPart(grids.coords, grids.weights)
        return
    for atom, (coords, weights, derivatives) in enumerate(grids_response_cc(grids)):
        yield _GridPart(coords, weights, derivatives, atom)


def _matrix(values: Array, weights: Array) -> Array:
    return values.T @ (weights[:, None] * values)
