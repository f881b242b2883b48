"""The electrons among the classical nuclei, as the user's mean field defines their energy.

With quantum nuclei, that mean field has `core_shift` in its `get_hcore`, and
`classical_repulsion` as its `energy_nuc`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..energy.system import NuclearSystem, System
from ..energy.term import Contribution, Role, Term, applied
from ..host.builds import Build
from ..host.potential import Potential
from ..integrals import derivatives
from ..molecule import private_api
from ..molecule.mole import Mole, classical_charges, total_mass
from ..optim.manifold import Array, Block
from ..optim.point import Point, Response


class Electrons(Term):
    """On the exact potential or on the cheap one."""

    name = "electrons"
    role = Role.ELECTRONS

    def __init__(self, system: System, potential: Potential) -> None:
        self.system, self.potential = system, potential

    @classmethod
    def build_at(cls, point: Point) -> Build:
        return point.details[cls.name].state

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        build = self.potential.at_orbitals(blocks)
        return Contribution(
            build.energy, build.potentials, build.parts, None, build, build.unreported
        )

    def response(self, blocks: Sequence[Block]) -> Response:
        respond = self.potential.response(blocks)
        return lambda lefts: applied(respond(lefts), blocks)

    def rough_response(self, blocks: Sequence[Block]) -> Response:
        respond = self.potential.rough_response(blocks)
        return lambda lefts: applied(respond(lefts), blocks)

    def triplet_response(self, electrons: Sequence[Block]) -> Response:
        respond = self.potential.response(electrons, triplet=True)
        return lambda lefts: applied(respond(lefts), electrons)

    def position_derivative(self, blocks: Sequence[Block], grid_response: bool) -> Array:
        """PySCF's at the stored orbitals, with Pulay's term, and that of `core_shift`."""
        system = self.system
        gradient = system.host.classical_gradient(grid_response)
        if isinstance(system, NuclearSystem):
            mol, density = system.mol, system.spin.total_density(blocks)
            gradient -= np.add(*derivatives.attraction(mol, density, mol, _quantum_charges(mol)))
            if mol.remove_com:
                kinetic = mol.intor("int1e_ipkin") / total_mass(mol)
                gradient -= derivatives.one_body(mol, kinetic, density)
        return gradient


def _quantum_charges(mol: Mole) -> Array:
    return mol.atom_charges() - classical_charges(mol)


def core_shift(mol: Mole) -> Array:
    """Takes out the quantum nuclei as point charges, and the centre of mass if it is removed."""
    shift = -private_api.with_charges(mol, mol, _quantum_charges(mol)).intor_symmetric("int1e_nuc")
    return shift - mol.intor_symmetric("int1e_kin") / total_mass(mol) if mol.remove_com else shift


def classical_repulsion(mol: Mole) -> float:
    return mol.energy_nuc(classical_charges(mol), mol.atom_coords())


def repulsion_derivative(mol: Mole) -> Array:
    positions, charges = mol.atom_coords(), classical_charges(mol)
    separations = positions[:, None] - positions
    products = np.outer(charges, charges) * (1 - np.eye(len(charges)))
    distances = np.where(products != 0, np.linalg.norm(separations, axis=2), 1.0)
    return -np.einsum("ab,abx->ax", products / distances**3, separations)
