"""The minimisation behind an ordinary mean field."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyscf import scf

from ..energy.electrons import Electrons
from ..energy.exact_jk import Builds, ExactJK
from ..energy.pairs import CHEAP_OVERLAP, Pairs
from ..energy.total import Contribution, Energy, Term
from ..optim.manifold import Array, Block
from ..optim.point import Point, summed
from . import cheap_level
from .orbitals import Orbitals


class Start(NamedTuple):
    """Where a run begins.

    Attributes:
        guess: the density of the guess, with the electronic term there, if that was built.
    """

    blocks: list[Block]
    guess: tuple[list[Array], Contribution] | None


class Problem:
    """The energies of one run.

    Attributes:
        exact: the user's energy.
        cheap: an approximation with cheaper responses, or `exact` itself.
        two_level: whether `cheap` also saves electronic builds, and so is worth minimising.
    """

    #: The cheap level shifts the margin of the minimum check by well under this.
    clear_margin = 5e-3

    def __init__(self, mf: Any, builds: Builds, approximate: bool, host: Any = None) -> None:
        self.mf, self.builds, self.host = mf, builds, host or mf
        refuse_unsupported(mf)
        self.orbitals = Orbitals(mf)
        self.spin = self.orbitals.spin
        hcore = np.asarray(mf.get_hcore(mf.mol))
        if np.iscomplexobj(hcore):
            raise NotImplementedError(
                "The core Hamiltonian is complex; only real ones are supported."
            )
        self.exact_jk = ExactJK(mf, builds)
        self.electrons = Electrons(mf, self.host, hcore, self.orbitals.overlap, self.exact_jk)
        wanted = approximate if mf.two_level is None else mf.two_level
        two_level = wanted and cheap_level.wants_two_levels(mf, self.host)
        self._fits_for_check = (
            wanted and not two_level and cheap_level.wants_fitted_check(mf, self.host)
        )
        self.cheap_electrons = self._fitted_electrons() if two_level else self.electrons
        self.two_level = self.cheap_electrons is not self.electrons
        self.exact = Energy([self.electrons])
        self.cheap = Energy([self.cheap_electrons]) if self.two_level else self.exact

    def _fitted_electrons(self) -> Electrons:
        """The electrons on the cheap level, or the exact ones if there is none."""
        mf, exact = self.mf, self.electrons
        jk = cheap_level.fitted_jk(mf, self.pairs, self.builds)
        if jk is None:
            return exact
        self.coarse = cheap_level.coarse_integration(mf)
        return Electrons(mf, self.host, exact.hcore, exact.overlap, jk, **self.coarse)

    @cached_property
    def checked(self) -> Energy:
        """The energy whose responses the minimum check tries first."""
        electrons = self._fitted_electrons() if self._fits_for_check else self.cheap_electrons
        if electrons is self.cheap_electrons:
            return self.cheap
        return Energy([electrons, *self.cheap.terms[1:]])

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.mf.mol, CHEAP_OVERLAP)

    def start(self, dm0: Any) -> Start:
        """Orbitals from `dm0`, or from `init_guess` if it is None."""
        if dm0 is None:
            dm0 = self.mf.get_init_guess(self.mf.mol, self.mf.init_guess)
        return self._electronic_start(dm0, (), ())

    def _electronic_start(self, dm0: Any, nuclei: Sequence[Block], terms: Sequence[Term]) -> Start:
        """The determinant behind `dm0`, or else a Roothaan step in the field of `terms`."""
        dm = self.orbitals.as_density(dm0)
        blocks = self.orbitals.purified(dm)
        if blocks is not None:
            return Start([*blocks, *nuclei], None)
        electrons = self.cheap_electrons.at_density(dm)
        fock = electrons.state.fock
        if terms:
            fock = fock + self._other_terms(dm, nuclei, terms)[1]
        guess = list(self.spin.split(dm).values()), electrons
        return Start([*self.orbitals.from_fock(fock), *nuclei], guess)

    def _other_terms(
        self, dm: Array, nuclei: Sequence[Block], terms: Sequence[Term]
    ) -> tuple[float, Array]:
        """The energy of `terms` at any electronic density, and their potential on the electrons."""
        blocks = [*self.orbitals.natural_blocks(dm), *nuclei]
        found = [term.evaluate(blocks) for term in terms]
        return sum(c.energy for c in found), self.spin.joined(summed([c.potentials for c in found]))

    def couplings(self, point: Point) -> dict[int, Array]:
        """By coordinate, those large off-diagonal parts of the Hessian that are cheap to know."""
        return {}

    def stored_blocks(self) -> list[Block]:
        """The orbitals that the mean field holds."""
        mf = self.mf
        blocks = self.orbitals.blocks(require_orbitals(mf.mo_coeff), np.asarray(mf.mo_occ))
        for block in blocks:
            same_basis = len(block.coeff) == len(block.overlap)
            if not same_basis or not np.allclose(
                block.coeff.T @ block.overlap @ block.coeff, np.eye(block.nmo), atol=1e-6
            ):
                raise RuntimeError("The orbitals belong to another geometry or basis; run again.")
        return blocks

    def results(self, point: Point) -> dict[str, Any]:
        """The attributes that a mean field at `point` has."""
        mo_energy, mo_coeff, mo_occ = self.orbitals.arrays(point)
        return {
            "e_tot": point.energy,
            "mo_energy": mo_energy,
            "mo_coeff": mo_coeff,
            "mo_occ": mo_occ,
        }

    def settle(self, point: Point) -> None:
        """Leave the mean field's side results, such as `scf_summary`, as they are at `point`."""
        self.electrons.restore(point.details[Electrons.name].state)

    def mo_coeff(self, blocks: Sequence[Block]) -> Any:
        return self.orbitals.mo_coeff(blocks)

    def block_names(self) -> list[str]:
        return ["alpha", "beta"] if self.spin.unrestricted else ["electron"]


def require_orbitals(coeff: Any) -> Any:
    if coeff is None:
        raise RuntimeError("There are no orbitals yet; run the calculation first.")
    return coeff


def refuse_unsupported(mf: Any) -> None:
    """Raise for a mean field that is no minimum over real determinants of a molecule."""
    names = {cls.__name__ for cls in type(mf).__mro__}
    if hasattr(type(mf.mol), "lattice_vectors"):
        kind = "Periodic mean fields"
    elif "_SmearingSCF" in names and mf.sigma:
        kind = "Smeared (fractional) occupations"
    elif "_SGXHF" in names:
        kind = "Seminumerical (COSX) integrals, whose Fock matrix is no exact derivative,"
    elif isinstance(mf, scf.dhf.DHF):
        kind = "Four-component relativistic mean fields"
    elif not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        kind = f"Generalised or complex orbitals ({type(mf).__name__})"
    else:
        return
    raise NotImplementedError(
        f"{kind} are not supported. The solver takes molecular RHF, UHF, ROHF, RKS, UKS and ROKS."
    )
