"""Analytic gradients with quantum nuclei.

The gradient on a quantum nucleus is that in the centre of its two bases. For CDFT, whose
constraint moves with that centre, it is the gradient in the mean position of the nucleus.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from pyscf.grad.rhf import GradientsBase

from ..energy import forces
from ..energy.groups import Group
from ..inputs.mole import classical_charges
from ..optim.manifold import Array, Block
from ..optim.point import summed
from ..problem.nuclear import NuclearProblem, total_mass


class Gradients(GradientsBase):
    """PySCF's gradient interface. `grid_response` includes the motion of the grid."""

    _keys = {"grid_response"}
    grid_response = False

    def grad_nuc(self, mol: Any = None, atmlst: Any = None) -> Array:
        mol = self.mol if mol is None else mol
        gradient = forces.point_repulsion(mol.atom_coords(), classical_charges(mol))
        return gradient if atmlst is None else gradient[atmlst]

    def symmetrize(self, de: Array, atmlst: Any = None) -> Array:
        """The quantum nuclei need not have the symmetry of the frame."""
        return de

    def grad_elec(
        self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None
    ) -> Array:
        mf = self.base
        ordinary = mf._classical().Gradients().set(verbose=0)
        if hasattr(ordinary, "grid_response"):
            ordinary.grid_response = self.grid_response
        gradient = ordinary.grad_elec(mo_energy, mo_coeff, mo_occ)
        with mf._exact_problem() as problem:
            if isinstance(problem, NuclearProblem):
                gradient += _Nuclear(problem, mf._correlation(), self.grid_response).gradient()
        return gradient if atmlst is None else gradient[atmlst]


class _Nuclear:
    """What quantum nuclei change in the gradient of the ordinary electronic energy."""

    def __init__(self, problem: NuclearProblem, epc: str | None, grid_response: bool) -> None:
        self._problem, self._epc, self._grid_response = problem, epc, grid_response
        self._mol, self._blocks = problem.mf.mol, problem.stored_blocks()
        self._mass = total_mass(self._mol)
        self._electrons = problem.spin.total(np.asarray(problem.spin.density(self._blocks)))
        self._groups = {group: self._spins(group).sum(axis=0) for group in problem.nuclei.groups}
        self._gradient = np.zeros((self._mol.natm, 3))

    def _spins(self, group: Group) -> Array:
        return np.concatenate([self._blocks[index].densities for index in group.members])

    def _add(self, group: Group, on_centers: Array) -> None:
        np.add.at(self._gradient, list(group.centers), on_centers)

    def gradient(self) -> Array:
        self._electronic_terms()
        for group, density in self._groups.items():
            self._external_terms(group, density)
        for (first, one), (second, other) in combinations(self._groups.items(), 2):
            shares = forces.coulomb(
                first.basis, first.charge * one, second.basis, second.charge * other
            )
            self._add(first, shares[0])
            self._add(second, shares[1])
        # Everything within a group on one centre moves rigidly with it.
        if wide := [group for group in self._groups if group.basis.natm > 1]:
            terms = self._problem.exact.terms[1:]
            focks = summed([term.evaluate(self._blocks).potentials for term in terms])
            for group in wide:
                self._internal_terms(group, [(self._blocks[k], focks[k][0]) for k in group.members])
        if self._epc:
            hydrogens = [item for item in self._groups.items() if item[0].charge == 1]
            grids = self._problem.mf.grids
            self._gradient += forces.correlation(
                self._epc, self._mol, self._electrons, hydrogens, grids, self._grid_response
            )
        return self._gradient

    def _electronic_terms(self) -> None:
        mol, spin = self._mol, self._problem.spin
        quantum_charges = mol.atom_charges() - classical_charges(mol)
        self._gradient -= np.add(*forces.attraction(mol, self._electrons, mol, quantum_charges))
        if mol.remove_com:
            kinetic = mol.intor("int1e_ipkin") / self._mass
            self._gradient -= forces.one_body(mol, kinetic, self._electrons)
            for index in spin.indices:
                exchange = forces.center_of_mass(mol, self._blocks[index].densities[0], self._mass)
                self._gradient += exchange / 2 if spin.closed_shell else exchange

    def _external_terms(self, group: Group, density: Array) -> None:
        mol, charge = self._mol, -group.charge * density
        on_basis, on_atoms = forces.attraction(group.basis, charge, mol, classical_charges(mol))
        on_electrons, on_nuclei = forces.coulomb(mol, self._electrons, group.basis, charge)
        self._gradient += on_atoms + on_electrons
        self._add(group, on_basis + on_nuclei)

    def _internal_terms(self, group: Group, spins: list[tuple[Block, Array]]) -> None:
        basis = group.basis
        kinetic = basis.intor("int1e_ipkin") * (1 / group.mass - 1 / self._mass)
        self._add(group, forces.one_body(basis, kinetic, self._groups[group]))
        if group.count > 1:
            self._add(group, forces.within_group(group, self._spins(group)))
        for block, fock in spins:
            density = block.densities[0]
            weighted = density @ fock @ density
            self._add(group, -forces.one_body(basis, basis.intor("int1e_ipovlp"), weighted))
            if self._mol.remove_com and block.nocc > 1:
                self._add(group, forces.center_of_mass(basis, density, self._mass))
