"""A PySCF mean field as the rest of the solver sees it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyscf import gto
from pyscf.lib import logger
from pyscf.scf import stability

from ..integrals.jk import Builds
from ..integrals.resources import free_bytes
from ..molecule.symbols import cover_isotopes
from ..optim.manifold import Array, Block
from ..optim.point import Point
from . import kinds, private_api
from .interface import MeanField, overridden, require_orbitals
from .levels import Kernels, Levels
from .orbitals import Orbitals, with_partners
from .potential import Build, Potential
from .spin import SpinCase
from .tags import Guess, as_guess

#: So many electrons must have left their orbitals for a state to count as lost.
_LOST = 0.7


class OrbitalSet(NamedTuple):
    """The stored orbitals of one spin, or of both if they share them."""

    coeff: Array
    occupations: Array
    energies: Array
    irreps: Array


class Host:
    """Answers the same questions for every kind of mean field. It computes nothing until asked.

    Args:
        electronic: supplies `energy_tot`, `get_fock` and `gen_response` for the electrons alone,
            where those of `mf` include other particles.
        classical: then makes the ordinary mean field with the same settings and orbitals.
    """

    def __init__(
        self, mf: Any, electronic: Any = None, classical: Callable[[], Any] | None = None
    ) -> None:
        kinds.refuse_unsupported(mf)
        self._mf, self._electronic, self._classical = mf, electronic or mf, classical
        self.mf: MeanField = mf
        self.mol: gto.Mole = mf.mol
        self.spin = SpinCase(mf)

    @property
    def log(self) -> logger.Logger:
        return logger.new_logger(self._mf)

    def warn(self, message: str) -> None:
        """For what may make a result wrong: heard at any `verbose`, and in the log file."""
        warnings.warn(message, stacklevel=2)
        self.log.warn("%s", message)

    @property
    def changes(self) -> list[str]:
        """The names of the user's own parts of the energy, constant ones aside."""
        return kinds.changes(self._mf)

    @property
    def beyond_gradients(self) -> list[str]:
        """The user's own parts that PySCF's gradients know nothing of."""
        mf = self._mf
        return [
            *kinds.own_integrals(mf),
            *kinds.own_potential(mf),
            *kinds.own_methods(mf, kinds.CONSTANTS),
        ]

    @property
    def has_usual_integrals(self) -> bool:
        """Whether J and K are those of the molecule's basis, with the whole Coulomb operator."""
        return bool(self.mol.nbas) and not (self.mol.omega or kinds.own_integrals(self._mf))

    @property
    def exchange_shares(self) -> dict[float, float]:
        return kinds.exchange_shares(self._mf)

    @cached_property
    def orbitals(self) -> Orbitals:
        return Orbitals(self._mf)

    @cached_property
    def hcore(self) -> Array:
        hcore = np.asarray(self._mf.get_hcore(self.mol))
        if np.iscomplexobj(hcore):
            raise NotImplementedError(
                "The core Hamiltonian is complex; only real ones are supported."
            )
        return hcore

    def cover_isotopes(self) -> None:
        """In the tables by atom that the mean field's grids and fitting have."""
        solvent = getattr(self._mf, "with_solvent", None)
        parts = [getattr(self._mf, name, None) for name in ("grids", "nlcgrids", "second_grids")]
        for grids in [*parts, getattr(solvent, "grids", None)]:
            # A new table resets the grid, which must not happen to the user's own points.
            if grids and (grids.coords is None or grids.atm_idx is not None):
                cover_isotopes(grids, "atom_grid", self.mol)
        if not kinds.has_given_tensor(self._mf):
            cover_isotopes(getattr(self._mf, "with_df", None), "auxbasis", self.mol)

    def guess(self, name: Any = None) -> Guess:
        """By that name, or by `init_guess`."""
        key = self.mf.init_guess if name is None else name
        return as_guess(self.mf.get_init_guess(self.mol, key))

    def guess_from(self, mo_coeff: Any, mo_occ: Any, hold: bool) -> Guess:
        """Only a determinant can be held, and `irrep_nelec` outranks it."""
        mo_coeff, mo_occ, is_determinant = self.orbitals.given(mo_coeff, mo_occ)
        guess = as_guess(self._mf.make_rdm1(mo_coeff, mo_occ))
        hold = hold and is_determinant and not getattr(self._mf, "irrep_nelec", None)
        if hold and (counted := self.spin.counted(mo_occ)) != self.spin.nelec:
            self.log.warn(
                "The given mo_occ is kept: %s electrons, not %s.", counted, self.spin.nelec
            )
        return guess._replace(held=mo_occ) if hold else guess

    def mention_lost_state(self, given: Guess) -> None:
        """After a run from occupations with a hole, as a Delta-SCF script gives them."""
        if given.held is None or not (np.diff(given.held) > 0).any():
            return
        change = (np.asarray(self._mf.make_rdm1()) - given.density) @ self.orbitals.overlap
        moved = np.einsum("...ij,...ji", change, change).sum() / (2 * self.spin.occupancy**2)
        if moved > _LOST:
            self.warn(
                f"The run has left the excited state of the given mo_occ, for the minimum at "
                f"{self.mf.e_tot:.8f}. A minimiser holds one only by symmetry."
            )

    def adopt_stored_counts(self) -> None:
        """Make the numbers of electrons in `mo_occ` those of the molecule. For copies only."""
        mf, counted = self._mf, self.spin.counted(np.asarray(self._mf.mo_occ))
        alpha, beta = counted * 2 if self.spin.closed_shell else counted
        mf.mol.set(nelectron=alpha + beta, spin=alpha - beta)
        if not self.spin.closed_shell:
            mf.nelec = counted

    def geometry_state(self) -> tuple[Any, ...]:
        """Equal if the atoms and the basis are; the last entry tells which integrals are stored."""
        stored = private_api.stored_integrals(self._mf), private_api.fitted_integrals(self._mf)
        return self.mol.atom_coords().tobytes(), self.mol.nao, tuple(map(id, stored))

    def mention_other_electrons(self, mo_occ: Any) -> None:
        """DIIS would replace such stored occupations, and `.newton()` would keep them."""
        counted = self.spin.counted(np.asarray(mo_occ))
        if len(counted) == len(self.spin.nelec) and counted != self.spin.nelec:
            self.log.warn(
                "The stored mo_occ has other numbers of electrons than nelec, and is only a guess. "
                "To keep it, call kernel(mo_coeff, mo_occ)."
            )

    def require_usual_density(self, blocks: Sequence[Block]) -> None:
        """The solver makes its densities itself, and would pass over another recipe."""
        if kinds.own_methods(self._mf, ["make_rdm1"]):
            occupations = self.orbitals.mo_occ(blocks)
            own = self._mf.make_rdm1(self.orbitals.mo_coeff(blocks), occupations)
            if not np.allclose(own, self.spin.density(blocks), atol=1e-10):
                raise NotImplementedError(
                    "This object's own make_rdm1 gives no density of a determinant."
                )

    def finalize(self) -> None:
        """PySCF's last step of a run, and what its own loop would have left beside the orbitals."""
        mf = self._mf
        if not self.spin.closed_shell and kinds.own_methods(mf, ["get_occ"]):
            # Such a `get_occ`, as that of `dynamic_sz_`, tells only the original object.
            counted = self.spin.counted(mf.mo_occ)
            if counted != self.spin.nelec and sum(counted) == sum(self.spin.nelec):
                mf.nelec = counted
        # Symmetry classes write the checkpoint here, and not atomically.
        with overridden(mf, chkfile=None):
            private_api.finalize(mf)
        if kinds.has_symmetry(mf) and self.mol.groupname in ("Dooh", "Coov"):
            sets = mf.mo_coeff if self.spin.unrestricted else [mf.mo_coeff]
            paired = tuple(map(with_partners, sets))
            mf.mo_coeff = paired if self.spin.unrestricted else paired[0]

    def grids(self) -> Any:
        """The integration grid of a Kohn-Sham object, built."""
        self._mf.initialize_grids()
        return self._mf.grids

    def levels(self, builds: Builds, forced: bool = False) -> Levels:
        return Levels(self._mf, builds, forced)

    def potential(self, kernels: Kernels) -> Potential:
        overlap = self.orbitals.overlap
        return Potential(self._mf, self._electronic, lambda: self.hcore, overlap, kernels)

    def free_bytes(self) -> float:
        return free_bytes(self.mf.max_memory)

    @property
    def has_scratch_chkfile(self) -> bool:
        return private_api.has_temporary_chkfile(self._mf)

    def fock(self, point: Point, build: Build) -> Array:
        """The Fock matrix at a point, as PySCF's callbacks expect it."""
        return build.fock if self.spin.open_shell else self.spin.joined(point.focks)

    def classical_gradient(self, grid_response: bool) -> Array:
        """PySCF's `grad_elec` at the stored orbitals, with every nucleus a point charge."""
        assert self._classical is not None
        gradients = self._classical().Gradients().set(verbose=0)
        if hasattr(gradients, "grid_response"):
            # Without a functional there is no grid, and PySCF's UKS fails to find its response.
            gradients.grid_response = grid_response and (
                private_api.functional_kind(self._mf) != "HF" or self._mf.do_nlc()
            )
        return gradients.grad_elec()

    def open_shell_stability(self, log: logger.Logger) -> tuple[Any, bool]:
        """PySCF's own external analysis, from unrestricted to generalised orbitals."""
        if self.spin.open_shell or self._classical:
            raise NotImplementedError("External stability is not available for these open shells.")
        return stability.uhf_external(self._mf, verbose=log, return_status=True)

    def orbital_sets(self) -> list[OrbitalSet]:
        """Copies, which the caller may change."""
        mf, count = self._mf, len(self.spin.indices)
        require_orbitals(mf.mo_coeff)
        mo_occ = np.array(mf.mo_occ).reshape(count, -1)
        irreps = np.reshape(mf.get_orbsym(), mo_occ.shape) if kinds.has_symmetry(mf) else 0 * mo_occ
        mo_coeff = np.array(mf.mo_coeff).reshape(count, -1, mo_occ.shape[1])
        return list(
            map(OrbitalSet, mo_coeff, mo_occ, np.reshape(mf.mo_energy, mo_occ.shape), irreps)
        )

    def as_mo_coeff(self, sets: Sequence[OrbitalSet]) -> Array:
        return np.reshape([own.coeff for own in sets], np.shape(self.mf.mo_coeff))

    @property
    def can_flip_spins(self) -> bool:
        """Whether the spin on each atom is free to point either way."""
        return self.spin.unrestricted and not kinds.has_symmetry(self._mf) and bool(self.mol.nbas)

    def local_spins(self) -> Array:
        """Mulliken's spin populations of the atoms."""
        dm = np.asarray(self._mf.make_rdm1())
        if dm.ndim == 2:
            return np.zeros(self.mol.natm)
        by_function = np.einsum("ij,ji->i", dm[0] - dm[1], self._mf.get_ovlp())
        if not self.mol.nbas:
            return by_function
        return np.array([by_function[a:b].sum() for a, b in self.mol.aoslice_by_atom()[:, 2:]])
