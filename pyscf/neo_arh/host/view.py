"""A PySCF mean field as the rest of the solver sees it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyscf import gto, lib
from pyscf.lib import logger

from ..ensembles.block import Pool, Smearing
from ..integrals.jk import Builds
from ..integrals.resources import free_bytes
from ..molecule.symbols import cover_isotopes
from ..optim.manifold import Array, Block, adjoint
from ..optim.point import ByBlock, Point
from ..shapes import rotations
from ..shapes.tags import Guess, as_guess
from . import kinds, known, private_api
from .builds import Build
from .interface import Environment, MeanField, overridden, require_orbitals
from .levels import Kernels, Levels
from .orbitals import Orbitals, with_partners
from .potential import Potential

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
        self.spin, self.is_periodic = kinds.spin_case(mf), kinds.is_periodic(mf)
        self.is_smeared, self.is_seminumerical = kinds.is_smeared(mf), kinds.is_seminumerical(mf)
        self.is_dirac, self.has_symmetry = kinds.is_dirac(mf), kinds.has_symmetry(mf)
        self._is_complex = False

    def expect(self, array: Any) -> None:
        """Before any orbitals are asked for: they will be complex if this density or orbital is."""
        self._is_complex = array is not None and np.iscomplexobj(np.asarray(array))
        if self._is_complex and (reason := "NEO" if self._classical else kinds.why_real(self._mf)):
            raise NotImplementedError(f"{reason} takes no complex orbitals.")

    @property
    def _unusual(self) -> str | None:
        """What our own kernels cannot serve."""
        if self.is_periodic or self.spin.generalised:
            return f"the mean field is {'periodic' if self.is_periodic else 'generalised'}"
        if self.is_seminumerical:
            return "the exchange is seminumerical"
        is_complex = self._is_complex or (not self._classical and np.iscomplexobj(self.hcore))
        return "the orbitals are complex" if is_complex else None

    def smearing(self) -> tuple[Smearing, list[Pool]]:
        smearing, pools = kinds.smearing(self._mf)
        mol, electrons = self.mol, sum(pool.electrons for pool in pools)
        if (
            self.spin.points
            and pools[0].potential is None
            and electrons > mol.tot_electrons(self.spin.points)
        ):
            self.log.warn(
                "As in PySCF, the odd number of electrons is rounded up, to %d.", electrons
            )
        return smearing, pools

    @property
    def judge(self) -> Callable[[Environment], object] | None:
        """The user's `check_convergence`. That of PySCF's smearing asks no more than we do."""
        is_own = known.own_methods(self._mf, ["check_convergence"])
        return self.mf.check_convergence if is_own and callable(self.mf.check_convergence) else None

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
        return known.changes(self._mf)

    @property
    def beyond_gradients(self) -> list[str]:
        """The user's own parts that PySCF's gradients know nothing of."""
        mf = self._mf
        return [
            *known.own_integrals(mf),
            *known.own_potential(mf),
            *known.own_methods(mf, known.CONSTANTS),
        ]

    @property
    def beyond_hessians(self) -> list[str]:
        """All that PySCF's second derivatives of the electrons know nothing of."""
        mf = self._mf
        causes = {
            "restricted open shells": self.spin.open_shell,
            "only_dfj": getattr(mf, "only_dfj", False),
        }
        return [*self.beyond_gradients, *known.own_functional(mf), *filter(causes.get, causes)]

    @property
    def has_usual_integrals(self) -> bool:
        """Whether J and K are those of the molecule's basis, with the whole Coulomb operator."""
        mf, mol = self._mf, self.mol
        is_other = self.is_periodic or mol.omega or kinds.has_spinors(mf) or known.own_integrals(mf)
        return bool(mol.nbas) and not is_other

    @property
    def exchange_shares(self) -> dict[float, float]:
        return kinds.exchange_shares(self._mf)

    @cached_property
    def exchange_floor(self) -> float:
        return 0.0 if known.own_integrals(self._mf) else kinds.exchange_floor(self._mf)

    @cached_property
    def orbitals(self) -> Orbitals:
        return Orbitals(self._mf, complex if self._is_complex else float)

    @cached_property
    def hcore(self) -> Array:
        return np.asarray(self._mf.get_hcore(self.mol))

    def rotations(self) -> ByBlock:
        """By block, generators of rotations that may leave the energy as it is."""
        mf, mol, spin = self._mf, self.mol, self.spin
        overlaps = self.orbitals.overlap.reshape(-1, *self.orbitals.overlap.shape[-2:])
        if not mol.nbas or mol.nao * (1 + spin.generalised) != overlaps.shape[-1]:
            return {}
        spatial = (
            np.empty((0, mol.nao, mol.nao)) if self.is_periodic else rotations.about_atoms(mol, mol)
        )
        if not spin.generalised:
            return dict.fromkeys(spin.indices, spatial) if len(spatial) else {}
        frame, axes = kinds.basis(mf).in_spin_orbitals(), kinds.spin_axes(mf)
        plain = (frame @ overlaps @ adjoint(frame))[:, : mol.nao, : mol.nao]
        whole = [
            adjoint(frame) @ rotations.of_spin_orbitals(spatial, s, axes) @ frame for s in plain
        ]
        found = rotations.conserved(whole, self.hcore.reshape(overlaps.shape), overlaps)
        return dict(enumerate(found)) if len(found[0]) else {}

    def choose_final_integrals(self) -> None:
        """PySCF's own loop would begin on cruder ones, which give another energy."""
        if self.is_seminumerical:
            private_api.settle_cosx(self._mf)
        if self.is_dirac:
            private_api.settle_dirac(self._mf)

    def share_integrals(self) -> None:
        """Before copies are made, each of which would fit a cell's integrals into the same file."""
        if self.is_periodic and kinds.lacks_fitted_integrals(self._mf):
            self._mf.get_veff(self.mol, self.guess("minao").density)

    def cover_isotopes(self) -> None:
        """In the tables by atom that the mean field's grids and fitting have."""
        if self.is_periodic:
            return
        solvent = getattr(self._mf, "with_solvent", None)
        parts = [getattr(self._mf, name, None) for name in ("grids", "nlcgrids", "second_grids")]
        for grids in [*parts, getattr(solvent, "grids", None)]:
            # A new table resets the grid, which must not happen to the user's own points.
            if grids and (grids.coords is None or grids.atm_idx is not None):
                cover_isotopes(grids, "atom_grid", self.mol)
        if not kinds.has_given_tensor(self._mf):
            cover_isotopes(getattr(self._mf, "with_df", None), "auxbasis", self.mol)

    def fits(self, mo_coeff: Any) -> bool:
        """Whether these orbitals are in a basis of this size, at as many k-points."""
        shape, spin = np.shape(mo_coeff), self.spin
        has_points = not spin.points or shape[-3:-2] == spin.point_axes
        return has_points and shape[-2] == self.mol.nao * (1 + spin.generalised) * (
            1 + self.is_dirac
        )

    def guess(self, name: Any = None) -> Guess:
        """By that name, or by `init_guess`."""
        key = self.mf.init_guess if name is None else name
        return as_guess(self.mf.get_init_guess(self.mol, key))

    def guess_from(self, mo_coeff: Any, mo_occ: Any, hold: bool) -> Guess:
        """Only a determinant can be held, and `irrep_nelec` outranks it."""
        mo_coeff, mo_occ, is_determinant = self.orbitals.given(mo_coeff, mo_occ)
        guess = as_guess(self._mf.make_rdm1(mo_coeff, mo_occ))
        hold = (
            hold
            and is_determinant
            and not (self.is_smeared or getattr(self._mf, "irrep_nelec", None))
        )
        if hold and (counted := self.spin.counted(mo_occ)) != self.spin.nelec:
            self.log.warn(
                "The given mo_occ is kept: %s electrons, not %s.", counted, self.spin.nelec
            )
        return guess._replace(held=mo_occ) if hold else guess

    def chosen_by_overlap(self) -> Guess | None:
        """The determinant that `mom_occ` was given, if `get_occ` is its work."""
        get_occ, spin = vars(self._mf).get("get_occ"), self.spin
        if not private_api.is_maximum_overlap(get_occ):
            return None
        occupied, pattern = private_api.maximum_overlap_target(get_occ)
        is_nested = not spin.open_shell or (pattern[0] >= pattern[1]).all()
        if self.is_smeared or not is_nested or not np.isin(pattern, (0, spin.occupancy)).all():
            raise NotImplementedError(
                "mom_occ takes whole occupations, no smearing, and in ROHF no spin-down open shell."
            )
        densities = np.array([spin.occupancy * own @ adjoint(own) for own in occupied])
        held = pattern.sum(axis=0) if spin.open_shell else pattern
        return Guess(densities if spin.has_two_densities else densities[0], None, held)

    def mention_lost_state(self, given: Guess) -> None:
        """After a run from occupations with a hole, as a Delta-SCF script gives them."""
        if given.held is None or not (np.diff(given.held) > 0).any():
            return
        change = (np.asarray(self._mf.make_rdm1()) - given.density) @ self.orbitals.overlap
        moved = np.einsum("...ij,...ji", change, change).real.sum() / (2 * self.spin.occupancy**2)
        if moved > _LOST:
            self.warn(
                f"The run has left the excited state of the given mo_occ, for the minimum at "
                f"{self.mf.e_tot:.8f}. To hold it, use mom_occ or neo.excite."
            )

    def adopt_stored_counts(self) -> None:
        """Make the numbers of electrons in `mo_occ` those of the molecule. For copies only."""
        mf, counted = self._mf, self.spin.counted(np.asarray(self._mf.mo_occ))
        electrons = self.spin.occupancy * sum(counted)
        spin = electrons % 2 if len(counted) == 1 else counted[0] - counted[1]
        if not self.spin.points:
            mf.mol.set(nelectron=electrons, spin=spin)
        if self.spin.has_two_densities:
            mf.nelec = counted

    def geometry_state(self) -> tuple[Any, ...]:
        """Equal if atoms, lattice, k-points and basis are; the last entry names the integrals."""
        stored = private_api.stored_integrals(self._mf), private_api.fitted_integrals(self._mf)
        lattice = [self.mol.lattice_vectors(), self._mf.kpts] if self.is_periodic else []
        positions = np.vstack([self.mol.atom_coords(), *lattice])
        return positions.tobytes(), self.mol.nao, tuple(map(id, stored))

    def recall_helpers(self) -> None:
        """PySCF's scanners share fitting and solvent with the original, and move them."""
        for name in ("with_df", "with_solvent"):
            helper = vars(self._mf).get(name)
            theirs = getattr(helper, "mol", self.mol)
            if helper and not np.array_equal(theirs.atom_coords(), self.mol.atom_coords()):
                helper.reset(self.mol)

    def mention_other_electrons(self, mo_occ: Any) -> None:
        """DIIS would replace such stored occupations, and `.newton()` would keep them."""
        counted = self.spin.counted(np.asarray(mo_occ))
        is_other = len(counted) == len(self.spin.nelec) and counted != self.spin.nelec
        if is_other and not self.is_smeared:
            self.log.warn(
                "The stored mo_occ has other numbers of electrons than nelec, and is only a guess. "
                "To keep it, call kernel(mo_coeff, mo_occ)."
            )

    def require_usual_density(self, blocks: Sequence[Block]) -> None:
        """The solver makes its densities itself, and would pass over another recipe."""
        if known.own_methods(self._mf, ["make_rdm1"]):
            occupations = self.orbitals.mo_occ(blocks)
            own = self._mf.make_rdm1(self.orbitals.mo_coeff(blocks), occupations)
            if not np.allclose(own, self.spin.density(blocks), atol=1e-10):
                raise NotImplementedError(
                    "This object's own make_rdm1 gives no density of a determinant."
                )

    def finalize(self) -> None:
        """PySCF's last step of a run, and what its own loop would have left beside the orbitals."""
        mf = self._mf
        if self.spin.has_two_densities and known.own_methods(mf, ["get_occ"]):
            # Such a `get_occ`, as that of `dynamic_sz_`, tells only the original object.
            counted = self.spin.counted(mf.mo_occ)
            if counted != self.spin.nelec and sum(counted) == sum(self.spin.nelec):
                mf.nelec = counted
        # Symmetry classes write the checkpoint here, and not atomically.
        with overridden(mf, chkfile=None):
            private_api.finalize(mf)
        is_linear = kinds.has_symmetry(mf) and self.mol.groupname in ("Dooh", "Coov")
        if is_linear and not self.spin.generalised:
            sets = mf.mo_coeff if self.spin.unrestricted else [mf.mo_coeff]
            paired = tuple(map(with_partners, sets))
            mf.mo_coeff = paired if self.spin.unrestricted else paired[0]

    def grids(self) -> Any:
        """The integration grid of a Kohn-Sham object, built."""
        self._mf.initialize_grids()
        return self._mf.grids

    def levels(self, builds: Builds, forced: bool = False) -> Levels:
        return Levels(self._mf, builds, forced, self._unusual)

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

    def classical_at(self, point: Point) -> Any:
        """The ordinary mean field with the electrons' orbitals and levels of that point."""
        assert self._classical is not None
        mo_energy, mo_coeff, mo_occ = self.orbitals.arrays(point)
        return self._classical().set(
            mo_energy=mo_energy, mo_coeff=mo_coeff, mo_occ=mo_occ, converged=True, verbose=0
        )

    def classical_gradient(self, grid_response: bool) -> Array:
        """PySCF's `grad_elec` at the stored orbitals, with every nucleus a point charge."""
        assert self._classical is not None
        classical = self._classical()
        if self.spin.open_shell:
            # Its energy-weighted density comes from the Fock matrices, not from `mo_energy`.
            classical.get_fock = self._mf.get_fock
        gradients = classical.Gradients().set(verbose=0)
        if hasattr(gradients, "grid_response"):
            # Without a functional there is no grid, and PySCF's UKS fails to find its response.
            gradients.grid_response = grid_response and (
                private_api.functional_kind(self._mf) != "HF" or self._mf.do_nlc()
            )
        return gradients.grad_elec()

    @property
    def has_room_for_phases(self) -> bool:
        """Whether its orbitals are real, but need not be."""
        return not (self._classical or np.iscomplexobj(np.asarray(self.mf.mo_coeff)))

    @property
    def can_turn(self) -> bool:
        """Whether its orbitals can be turned in space, shell by shell."""
        return bool(self.mol.nbas) and not (self.is_periodic or kinds.has_spinors(self._mf))

    @property
    def spins_turn_freely(self) -> bool:
        return len(kinds.spin_axes(self._mf)) == 3

    def orbital_sets(self) -> list[OrbitalSet]:
        """Copies, which the caller may change."""
        mf = self._mf
        require_orbitals(mf.mo_coeff)
        irreps = mf.get_orbsym() if kinds.has_symmetry(mf) else np.zeros(np.shape(mf.mo_occ))
        arrays = mf.mo_coeff, mf.mo_occ, mf.mo_energy, irreps
        return list(map(OrbitalSet, *(self.spin.sets(np.array(own)) for own in arrays)))

    def as_mo_coeff(self, sets: Sequence[OrbitalSet]) -> Array:
        return np.reshape([own.coeff for own in sets], np.shape(self.mf.mo_coeff))

    @property
    def can_flip_spins(self) -> bool:
        """Whether the spin on each atom is free to point either way."""
        return self.spin.unrestricted and self._has_free_atoms and not self.is_periodic

    @property
    def can_cant_spins(self) -> bool:
        """Or in any direction."""
        return self.spin.generalised and self._has_free_atoms and not kinds.has_spinors(self._mf)

    @property
    def _has_free_atoms(self) -> bool:
        return not kinds.has_symmetry(self._mf) and bool(self.mol.nbas)

    def spin_square(self) -> float:
        """Not a number where PySCF has none."""
        is_defined = not (self.is_smeared or self.spin.points or kinds.has_spinors(self._mf))
        return float(np.real(self._mf.spin_square()[0])) if is_defined else np.nan

    def local_spins(self) -> Array:
        """Mulliken's spin populations of the atoms; for noncollinear spins, their lengths."""
        spin, mf = self.spin, self._mf
        if spin.closed_shell or kinds.has_spinors(mf):
            return np.zeros(self.mol.natm)
        product = np.asarray(mf.make_rdm1()) @ np.asarray(mf.get_ovlp())
        product = product.mean(axis=-3) if spin.points else product
        if spin.generalised:
            blocks = product.reshape(2, len(product) // 2, 2, -1)
            moments = np.einsum("xts,siti->xi", lib.PauliMatrices, blocks).real
        else:
            moments = np.diag(product[0] - product[1]).real[None]
        if self.mol.nbas:
            spans = self.mol.aoslice_by_atom()[:, 2:]
            moments = np.transpose([moments[:, first:last].sum(axis=1) for first, last in spans])
        return np.linalg.norm(moments, axis=0) if spin.generalised else moments[0]
