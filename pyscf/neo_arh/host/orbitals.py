"""Electronic orbitals: from PySCF's densities and arrays to blocks, and back."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyscf import lib

from ..optim.manifold import Array, Block
from ..optim.point import Point
from . import kinds, private_api
from .interface import overridden, require_orbitals
from .spin import SpinCase

#: A density is that of a determinant if its natural orbitals are emptier than the first figure
#: or fuller than the second. Orbitals from another geometry pass; atomic guesses do not.
_EMPTY, _FULL = 0.02, 0.3
#: Users add noise to densities, which need not be symmetric; orbitals are far less so.
_ASYMMETRY = 0.3


class Orbitals:
    """The orthonormal, symmetry-adapted basis of one mean field, and conversions within it."""

    def __init__(self, mf: Any) -> None:
        self._mf, self.spin = mf, SpinCase(mf)
        self.overlap = np.asarray(mf.get_ovlp())
        self._basis = mf.check_linear_dependency(self.overlap)
        if kinds.own_methods(mf, private_api.EIGENSOLVERS):
            self._basis = self._span_of_eig()
        self._irreps = getattr(self._basis, "orbsym", None)
        if max(self.spin.nelec) > self._basis.shape[1]:
            raise ValueError(
                f"There are more occupied orbitals ({max(self.spin.nelec)}) than independent "
                f"basis functions ({self._basis.shape[1]})."
            )

    @property
    def count(self) -> int:
        return self._basis.shape[1]

    def _eig(self, fock: Array) -> tuple[Array, Any]:
        """An `eig` written before PySCF 2.13 takes no orthonormal basis."""
        parameters = inspect.signature(self._mf.eig).parameters.values()
        takes_basis = any(p.name == "x" or p.kind is p.VAR_KEYWORD for p in parameters)
        return self._mf.eig(fock, self.overlap, **{"x": self._basis} if takes_basis else {})

    def _span_of_eig(self) -> Array:
        """The space to which the user's own eigensolver, such as `remove_linear_dep`, keeps."""
        probe = np.diag(np.arange(1.0, len(self.overlap) + 1))
        found = self._eig(np.array([probe, probe]) if self.spin.unrestricted else probe)[1]
        basis, other = found if self.spin.unrestricted else (found, found)
        basis, other = (
            c if np.abs(c).any(axis=0).all() else c[:, c.any(axis=0)] for c in (basis, other)
        )
        products = basis.T @ self.overlap @ basis, basis.T @ self.overlap @ other
        unit = np.eye(basis.shape[1])
        labelled = len(getattr(basis, "orbsym", unit)) == len(unit)
        if not (labelled and all(np.allclose(p @ p.T, unit, atol=1e-5) for p in products)):
            raise NotImplementedError(
                "This object's own eig (or remove_linear_dep) gives no orthonormal set of orbitals "
                "that both spins share. Use scf.hf.overlap_zero_eigenvalue_threshold instead."
            )
        return basis

    def as_density(self, dm: Any) -> Array:
        """`dm` in the shape that this spin case takes."""
        nao = len(self.overlap)
        if np.shape(dm) not in ((nao, nao), (2, nao, nao)):
            raise ValueError(
                f"The guess has the shape {np.shape(dm)}; the basis has {nao} functions."
            )
        if np.iscomplexobj(dm):
            raise NotImplementedError("The guess is complex; only real orbitals are supported.")
        if not np.isfinite(dm).all():
            raise ValueError("The guess holds values that are not finite.")
        dm = np.asarray(dm, dtype=float)
        if not np.allclose(dm, dm.swapaxes(-1, -2), atol=_ASYMMETRY):
            raise ValueError("This is no density; give orbitals as kernel(mo_coeff, mo_occ).")
        dm = (dm + dm.swapaxes(-1, -2)) / 2
        if self.spin.closed_shell:
            return dm if dm.ndim == 2 else dm[0] + dm[1]
        return dm if dm.ndim == 3 else np.array([dm / 2, dm / 2])

    def _diagonalised(self, operator: Array) -> tuple[Array, Array]:
        """Unlike PySCF's `eig`, this does not tie degenerate irreps to each other."""
        basis = np.asarray(self._basis)
        irreps = np.zeros(basis.shape[1]) if self._irreps is None else self._irreps
        values, coeff = np.empty(basis.shape[1]), np.empty_like(basis)
        for irrep in np.unique(irreps):
            part = basis[:, irreps == irrep]
            values[irreps == irrep], vectors = np.linalg.eigh(part.T @ operator @ part)
            coeff[:, irreps == irrep] = part @ vectors
        return values, coeff

    def _natural(self, dm: Array) -> list[tuple[Array, Array]]:
        densities = [dm[0] + dm[1]] if self.spin.open_shell else dm.reshape(-1, *dm.shape[-2:])
        found = [self._diagonalised(-self.overlap @ d @ self.overlap) for d in densities]
        return [(-values, coeff) for values, coeff in found]

    def natural_blocks(self, dm: Array) -> list[Block]:
        """Blocks with fractional occupations that reproduce any density."""
        return [Block(coeff, n[None], self.overlap) for n, coeff in self._natural(dm)]

    def purified(self, dm: Array, held: Array | None = None) -> list[Block] | None:
        """The determinant behind `dm`, if there is one with the right or `held` occupations."""
        numbers, coeffs = zip(*self._natural(dm), strict=True)
        mo_coeff = self._in_pyscf_shape(coeffs, [self._irreps] * len(coeffs))
        mo_occ = self._occupations(
            -np.array(numbers).reshape(*np.shape(mo_coeff)[:-2], -1), mo_coeff, held
        )
        natural = np.reshape(numbers, mo_occ.shape)
        if (natural[mo_occ == 0] > _EMPTY).any() or (natural < mo_occ - 1 + _FULL).any():
            return None
        return self.blocks(mo_coeff, mo_occ)

    def from_fock(self, fock: Array, held: Array | None = None) -> list[Block]:
        """One Roothaan step."""
        mo_energy, mo_coeff = self._eig(fock)
        return self.blocks(mo_coeff, self._occupations(mo_energy, mo_coeff, held))

    def _occupations(self, mo_energy: Array, mo_coeff: Any, held: Array | None = None) -> Array:
        """Those of `get_occ`, or the `held` ones in the order of the energies."""
        if held is not None:
            ranks = np.argsort(np.argsort(np.asarray(mo_energy), kind="stable"))
            padded = np.concatenate([held, np.zeros(ranks.shape)], axis=-1)
            return np.take_along_axis(-np.sort(-padded), ranks, axis=-1)
        with overridden(self._mf, verbose=0, scf_summary={}):
            return np.asarray(self._mf.get_occ(mo_energy, mo_coeff))

    def given(self, mo_coeff: Any, mo_occ: Any) -> tuple[Array, Array, bool]:
        """A user's orbitals and occupations in our shapes, and whether they are a determinant."""
        mo_occ = np.asarray(mo_occ, dtype=float)
        if self.spin.unrestricted and np.ndim(mo_coeff[0]) == 1:
            mo_coeff = np.array([mo_coeff, mo_coeff])
        if self.spin.unrestricted and mo_occ.ndim == 1:
            mo_occ = np.array([np.minimum(mo_occ, 1), np.maximum(mo_occ - 1, 0)])
        shape = np.shape(mo_coeff)
        if len(shape) != 2 + self.spin.unrestricted or mo_occ.shape != (*shape[:-2], shape[-1]):
            raise ValueError(
                f"mo_coeff has the shape {shape} and mo_occ {mo_occ.shape}; they do not belong "
                "together, or not to this kind of mean field."
            )
        return mo_coeff, mo_occ, bool(np.isin(mo_occ, self.spin.allowed).all())

    def reoccupied(self, point: Point) -> list[Block] | None:
        """What `get_occ` wants, if no rotation leads there: other irreps, or other numbers."""
        if self._irreps is None and not kinds.own_methods(self._mf, ["get_occ"]):
            return None
        mo_energy, mo_coeff, mo_occ = self.arrays(point)
        wanted = self._occupations(mo_energy, mo_coeff)
        reachable = self._irreps is None and np.array_equal(np.sort(wanted), np.sort(mo_occ))
        if reachable or np.array_equal(wanted, mo_occ):
            return None
        return self.blocks(mo_coeff, wanted)

    def is_against_own_occupations(self, point: Point) -> bool:
        """Whether the user's own `get_occ` would leave this point."""
        if not kinds.own_methods(self._mf, ["get_occ"]):
            return False
        mo_energy, mo_coeff, mo_occ = self.arrays(point)
        return not np.array_equal(self._occupations(mo_energy, mo_coeff), mo_occ)

    def blocks(self, mo_coeff: Any, mo_occ: Any) -> list[Block]:
        """Blocks from orthonormal orbitals in PySCF's shapes."""
        spin = self.spin
        sets = zip(mo_coeff, mo_occ, strict=True) if spin.unrestricted else [(mo_coeff, mo_occ)]
        blocks = []
        for index, (coeff, occupations) in enumerate(sets):
            if not np.isin(occupations, spin.allowed).all():
                raise NotImplementedError(
                    "Fractional occupations are not supported; the solver needs a determinant."
                )
            order = np.argsort(-occupations, kind="stable")
            weights = occupations[order][None, : np.count_nonzero(occupations)].astype(float)
            if spin.open_shell:
                weights = np.concatenate([weights > 0, weights > 1]).astype(float)
                weights = weights[::-1] if spin.nelec[0] < spin.nelec[1] else weights
            irreps = None
            if self._irreps is not None:
                labels = self._mf.get_orbsym(mo_coeff)
                irreps = np.asarray(labels[index] if spin.unrestricted else labels)[order]
            blocks.append(Block(np.asarray(coeff)[:, order], weights, self.overlap, irreps))
        return blocks

    def stored(self, checked: bool = True) -> list[Block]:
        """The orbitals that the mean field holds. If `checked`, they must be orthonormal."""
        blocks = self.blocks(require_orbitals(self._mf.mo_coeff), np.asarray(self._mf.mo_occ))
        for block in blocks if checked else ():
            same_basis = len(block.coeff) == len(block.overlap)
            if not same_basis or not np.allclose(
                block.coeff.T @ block.overlap @ block.coeff, np.eye(block.nmo), atol=1e-6
            ):
                raise RuntimeError("The orbitals belong to another geometry or basis; run again.")
        return blocks

    def _in_pyscf_shape(self, coeffs: Sequence[Array], irreps: Sequence[Array | None]) -> Any:
        if self._irreps is None:
            return np.array(coeffs) if self.spin.unrestricted else coeffs[0]
        tagged = tuple(lib.tag_array(c, orbsym=o) for c, o in zip(coeffs, irreps, strict=True))
        return tagged if self.spin.unrestricted else tagged[0]

    def mo_coeff(self, blocks: Sequence[Block]) -> Any:
        own = [_with_positive_phases(blocks[index]) for index in self.spin.indices]
        return self._in_pyscf_shape([b.coeff for b in own], [b.irreps for b in own])

    def mo_occ(self, blocks: Sequence[Block]) -> Array:
        occupations = np.concatenate([blocks[index].all_occupations for index in self.spin.indices])
        return occupations if self.spin.unrestricted else occupations.sum(axis=0)

    def arrays(self, point: Point) -> tuple[Array, Any, Array]:
        """`mo_energy`, `mo_coeff` and `mo_occ`."""
        spin = self.spin
        levels = np.concatenate([point.tangents[index].levels for index in spin.indices])
        if spin.open_shell:
            levels = lib.tag_array(levels.mean(axis=0), mo_ea=levels[0], mo_eb=levels[1])
        elif spin.closed_shell:
            levels = levels[0]
        return levels, self.mo_coeff(point.blocks), self.mo_occ(point.blocks)


def _with_positive_phases(block: Block) -> Block:
    largest = block.coeff[abs(block.coeff).argmax(axis=0), np.arange(block.nmo)]
    return replace(block, coeff=block.coeff * np.sign(largest))


def with_partners(mo_coeff: Any) -> Any:
    """Tags each x orbital of a linear molecule with its y partner, which PySCF's CASSCF asks for.

    PySCF pairs them by equal energies, but in a state such as 2Pi the two relax differently.
    """
    if hasattr(mo_coeff, "degen_mapping"):
        return mo_coeff
    irreps, partners = mo_coeff.orbsym, np.arange(mo_coeff.shape[1])
    for irrep in set(irreps.tolist()) - {0, 1, 4, 5}:
        partners[irreps == irrep] = np.flatnonzero(irreps == irrep ^ 1)
    return lib.tag_array(mo_coeff, degen_mapping=partners)
