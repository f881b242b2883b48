"""Quantum nuclei in groups that share a basis, and the terms within one group.

Identical nuclei belong to one determinant, but exchange and the sharing of basis functions
vanish unless their bases overlap. So a determinant is split into groups of overlapping nuclei,
which meet through their Coulomb repulsion alone. Most groups hold one nucleus, and are then
free of self-interaction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscf import gto, scf

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response
from ..optim.secant import Form, Part
from . import private_api
from .total import Contribution, Linear, Role, applied, density_changes, trace

#: Above this many functions the mostly empty four-index tensor of a group is not stored.
_MAX_IN_CORE = 100


@dataclass(frozen=True, eq=False)
class Group:
    """Nuclei of one mass and charge on one basis.

    Attributes:
        basis: the functions, on centres without charge.
        centers: the atom of the molecule under each centre.
        owners: for each centre, the position in the list of quantum nuclei of its nucleus.
        members: by block, the positions in that list of the nuclei in it; one block per spin.
    """

    basis: gto.Mole
    centers: tuple[int, ...]
    owners: tuple[int, ...]
    members: dict[int, tuple[int, ...]]
    mass: float
    charge: int

    @property
    def count(self) -> int:
        return sum(map(len, self.members.values()))

    @cached_property
    def overlap(self) -> Array:
        return self.basis.intor_symmetric("int1e_ovlp")

    @cached_property
    def function_owners(self) -> Array:
        return np.repeat(self.owners, np.diff(self.basis.aoslice_by_atom()[:, 2:]).ravel())

    @cached_property
    def localiser(self) -> Array:
        """Has the position of a nucleus as its eigenvalue for an orbital on that nucleus."""
        return self.overlap * (self.function_owners[:, None] + self.function_owners) / 2

    def for_each_spin(self, potential: Array) -> ByBlock:
        return dict.fromkeys(self.members, potential[None])

    def kinetic(self, total_mass: float = np.inf) -> Array:
        """With a finite `total_mass`, less the one-body part of the centre of mass."""
        return self.basis.intor_symmetric("int1e_kin") * (1 / self.mass - 1 / total_mass)

    def repulsion(self, mol: gto.Mole, charges: Array) -> Array:
        """The potential of `charges` on the atoms of `mol`."""
        field = private_api.with_charges(self.basis, mol, charges)
        return -self.charge * field.intor_symmetric("int1e_nuc")


def one_body_terms(
    groups: Sequence[Group], mol: gto.Mole, classical_charges: Array, total_mass: float
) -> list[Linear]:
    kinetic: ByBlock = {}
    repulsion: ByBlock = {}
    for group in groups:
        kinetic |= group.for_each_spin(group.kinetic(total_mass))
        repulsion |= group.for_each_spin(group.repulsion(mol, classical_charges))
    return [Linear("nuclear_kinetic", kinetic), Linear("nucleus_classical", repulsion)]


class WithinGroups:
    """Coulomb repulsion and exchange among the nuclei of each group that holds several."""

    name = "nucleus_nucleus_near"
    role = Role.NUCLEI

    def __init__(self, groups: Sequence[Group], max_memory: float) -> None:
        self._engines = {}
        for group in groups:
            engine = scf.hf.RHF(group.basis)
            engine.max_memory = max_memory if group.basis.nao <= _MAX_IN_CORE else 0
            self._engines[group] = engine

    def _jk(self, group: Group, densities: Array) -> tuple[Array, Array]:
        vj, vk = self._engines[group].get_jk(group.basis, densities)
        return group.charge**2 * vj, group.charge**2 * vk

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        potentials: ByBlock = {}
        parts = []
        for group in self._engines:
            vj, vk = self._jk(group, np.concatenate([blocks[k].densities for k in group.members]))
            for index, coulomb, exchange in zip(group.members, vj, vk, strict=True):
                potentials[index] = (vj.sum(axis=0) - exchange)[None]
                caused = group.for_each_spin(coulomb) | {index: (coulomb - exchange)[None]}
                parts.append(Part(f"{self.name} {group.centers}", Form.LINEAR, (index,), caused))
        return Contribution(0.5 * trace(potentials, blocks), potentials, parts, self._own)

    def _own(self, index: int, orbitals: Array) -> Array | None:
        """Takes from the Fock matrix the repulsion of the very particle that moves."""
        for group in self._engines:
            if index in group.members:
                vj, vk = self._jk(group, np.einsum("pi,qi->ipq", orbitals, orbitals))
                return vk - vj
        return None

    def response(self, blocks: Sequence[Block]) -> Response:
        def response(lefts: Sequence[Array]) -> ByBlock:
            potentials: ByBlock = {}
            for group in self._engines:
                changes = density_changes(blocks, lefts, group.members)
                vj, vk = self._jk(group, np.concatenate(list(changes.values())))
                for index, exchange in zip(group.members, vk, strict=True):
                    potentials[index] = (vj.sum(axis=0) - exchange)[None]
            return applied(potentials, blocks)

        return response
