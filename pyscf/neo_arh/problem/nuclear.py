"""The minimisation behind a mean field with quantum nuclei."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscf import lib

from ..energy import private_api
from ..energy.center_of_mass import CenterOfMass
from ..energy.charges import Charges, ExactCharges, FittedCharges
from ..energy.correlation import CHEAPLY_NEGLIGIBLE, NEGLIGIBLE, ElectronProtonCorrelation
from ..energy.coulomb import BetweenGroups, ElectronsWithNuclei
from ..energy.exact_jk import Builds, is_density_fitted
from ..energy.groups import WithinGroups, one_body_terms
from ..energy.resources import free_bytes
from ..energy.total import Energy, Term
from ..inputs.mole import Mole, classical_charges
from ..optim.manifold import Array, Block
from ..optim.point import Point
from .nuclear_guess import nuclear_guess
from .nuclei import Nuclei
from .ordinary import Problem, Start, require_orbitals

#: Below this size the exact electron-nuclear integrals are as fast as fitted ones.
_SMALL_INTEGRALS = 4e6
#: The share of the free memory that one kind of nuclear integrals may take.
_MEMORY_SHARE = 0.45
#: With more nuclei, finding their couplings takes as long as the builds that they save.
_FEW_NUCLEI = 6


def total_mass(mol: Mole) -> float:
    """The mass whose kinetic energy is subtracted; infinite if none is."""
    if not mol.remove_com:
        return np.inf
    return sum(nucleus.mass for nucleus in mol._nuclei) + mol.nelectron


class NuclearProblem(Problem):
    """A `Problem` whose energies have the terms of the quantum nuclei after that of the electrons.

    `epc` names the correlation functional, and `pinned` constrains the positions.
    """

    #: Fitted charges shift it by 1e-3 for PB4-D, but by up to 0.04 for a poor nuclear basis.
    clear_margin = 0.1

    def __init__(
        self, mf: Any, builds: Builds, approximate: bool, host: Any, epc: str | None, pinned: bool
    ) -> None:
        mol = mf.mol
        super().__init__(mf, builds, approximate, host)
        if self.spin.closed_shell and mol.spin:
            raise ValueError("These electrons are restricted, but the molecule has an open shell.")
        self.nuclei = Nuclei(mol, len(self.spin.indices), not mf.published, pinned)
        groups = self.nuclei.groups
        localisers = {index: group.localiser for group in groups for index in group.members}
        if mf.published:
            # The paper preconditions with plain Fock differences.
            localisers = {}
        common, cheap, reserved = self._common_terms(), None, 0.0
        exact_size = 4.0 * mol.nao**2 * sum(g.basis.nao**2 / 2 / g.basis.natm for g in groups)
        if self.two_level or (approximate and exact_size > _SMALL_INTEGRALS):
            fitted = FittedCharges(groups, self.pairs, self._memory())
            cheap, reserved = self._coulomb_terms(fitted), fitted.with_electrons.bytes_stored
        exact = self._coulomb_terms(ExactCharges(groups, mol, self._memory(reserved)))
        if epc:
            mf.initialize_grids()
            exact.append(self._correlation(epc, mf.grids, NEGLIGIBLE))
        if epc and cheap:
            grids = self.coarse["grids"] if self.two_level else mf.grids
            cheap.append(self._correlation(epc, grids, CHEAPLY_NEGLIGIBLE))
        self.cheap = self.exact = Energy([self.electrons, *common, *exact], localisers)
        if cheap:
            self.cheap = Energy([self.cheap_electrons, *common, *cheap], localisers)

    def _memory(self, reserved: float = 0.0) -> float:
        """For nuclear integrals, after the electronic ones that PySCF is about to store."""
        mf = self.mf
        free = free_bytes(mf.max_memory) - reserved
        direct = self.two_level or is_density_fitted(mf)
        if private_api.stored_integrals(mf) is None and not direct:
            free -= mf.mol.nao**4 if private_api.integrals_fit_in_core(mf) else 0
        return _MEMORY_SHARE * free

    def _common_terms(self) -> list[Term]:
        mf, mol, groups = self.mf, self.mf.mol, self.nuclei.groups
        terms: list[Term] = [*one_body_terms(groups, mol, classical_charges(mol), total_mass(mol))]
        if shared := [group for group in groups if group.count > 1]:
            terms.append(WithinGroups(shared, mf.max_memory))
        if mol.remove_com:
            bases = dict.fromkeys(self.spin.indices, mol)
            bases |= {k: g.basis for g in shared for k, own in g.members.items() if len(own) > 1}
            terms.append(CenterOfMass(bases, total_mass(mol), self.spin))
        return terms

    def _correlation(self, epc: str, grids: Any, negligible: float) -> Term:
        hydrogens = [group for group in self.nuclei.groups if group.charge == 1]
        memory = self._memory() / 4
        return ElectronProtonCorrelation(epc, hydrogens, grids, self.spin, memory, negligible)

    def _coulomb_terms(self, charges: Charges) -> list[Term]:
        terms: list[Term] = [ElectronsWithNuclei(charges, self.spin)]
        return [*terms, BetweenGroups(charges)] if len(charges.groups) > 1 else terms

    def start(self, dm0: Any) -> Start:
        """Nuclei come with `dm0`, or else are the stored ones; without it both are guessed."""
        mf = self.mf
        candidates = [] if dm0 is None else [mf.nuc_coeff]
        if dm0 is None:
            dm0 = mf.get_init_guess(mf.mol, mf.init_guess)
        candidates.insert(0, getattr(dm0, "nuc_coeff", None))
        nuc_coeff = next((c for c in candidates if self.nuclei.fits(c)), None)
        if nuc_coeff is None:
            nuc_coeff = nuclear_guess(self.nuclei, mf.nuc_init_guess)
        return self._electronic_start(dm0, self.nuclei.blocks(nuc_coeff), self.cheap.terms[1:])

    def couplings(self, point: Point) -> dict[int, Array]:
        """Those of the three softest modes of each nucleus: its moves, which electrons follow."""
        term = next(term for term in self.cheap.terms if isinstance(term, ElectronsWithNuclei))
        if self.nuclei.pinned or len(self.nuclei.list) > _FEW_NUCLEI or not term.is_stored:
            return {}
        hessian, couplings = point.hessian([term.response(point.blocks)]), {}
        for index in range(len(self.spin.indices), len(point.blocks)):
            span, count = point.slices[index], 3 * point.blocks[index].nocc
            for mode in span.start + np.argsort(point.diagonal[span])[:count]:
                couplings[mode] = hessian(np.eye(1, point.diagonal.size, mode)[0])
        return couplings

    def stored_nuclei(self) -> list[Block]:
        if not self.nuclei.fits(require_orbitals(self.mf.nuc_coeff)):
            raise RuntimeError("nuc_coeff belongs to other nuclei or another basis; run again.")
        return self.nuclei.blocks(self.mf.nuc_coeff)

    def stored_blocks(self) -> list[Block]:
        return [*super().stored_blocks(), *self.stored_nuclei()]

    def nuclear_part(self, dm: Array) -> tuple[float, Array]:
        """The energy of the stored nuclei among the electrons `dm`, and their potential."""
        return self._other_terms(dm, self.stored_nuclei(), self.exact.terms[1:])

    def results(self, point: Point) -> dict[str, Any]:
        results = super().results(point)
        results["nuc_coeff"] = self.nuclei.orbitals(point.blocks)
        results["nuc_energy"] = self.nuclei.levels(point)
        if point.multipliers:
            results["multipliers"] = np.array(list(point.multipliers.values()))
        return results

    def settle(self, point: Point) -> None:
        super().settle(point)
        summary = self.mf.scf_summary
        for optional in (CenterOfMass, ElectronProtonCorrelation):
            summary.pop(optional.name, None)
        summary.update(
            {term.name: point.details[term.name].energy for term in self.exact.terms[1:]}
        )
        near = summary.pop(WithinGroups.name, 0.0)
        far = summary[BetweenGroups.name] if BetweenGroups.name in point.details else 0.0
        summary[BetweenGroups.name] = near + far

    def mo_coeff(self, blocks: Sequence[Block]) -> Any:
        """The electrons, with the nuclei in a tag that `kernel` and `make_rdm1` read."""
        return lib.tag_array(super().mo_coeff(blocks), nuc_coeff=self.nuclei.orbitals(blocks))

    def block_names(self) -> list[str]:
        atoms = self.mf.mol.quantum_atoms
        members = [own for group in self.nuclei.groups for own in group.members.values()]
        nuclear = ["nucleus " + ",".join(str(atoms[k]) for k in own) for own in members]
        return super().block_names() + nuclear
