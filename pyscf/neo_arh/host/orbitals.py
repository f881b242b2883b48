"""Electronic orbitals: from PySCF's densities and arrays to blocks, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyscf import lib

from ..optim.manifold import Array, Block
from ..optim.point import Point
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
        self._irreps = getattr(self._basis, "orbsym", None)
        if max(self.spin.nelec) > self._basis.shape[1]:
            raise ValueError(
                f"There are more occupied orbitals ({max(self.spin.nelec)}) than independent "
                f"basis functions ({self._basis.shape[1]})."
            )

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

    def purified(self, dm: Array) -> list[Block] | None:
        """The determinant behind `dm`, if there is one with the right occupations."""
        numbers, coeffs = zip(*self._natural(dm), strict=True)
        mo_coeff = self._in_pyscf_shape(coeffs, [self._irreps] * len(coeffs))
        mo_occ = self._occupations(
            -np.array(numbers).reshape(*np.shape(mo_coeff)[:-2], -1), mo_coeff
        )
        natural = np.reshape(numbers, mo_occ.shape)
        if (natural[mo_occ == 0] > _EMPTY).any() or (natural < mo_occ - 1 + _FULL).any():
            return None
        return self.blocks(mo_coeff, mo_occ)

    def from_fock(self, fock: Array) -> list[Block]:
        """One Roothaan step."""
        mo_energy, mo_coeff = self._mf.eig(fock, self.overlap, x=self._basis)
        return self.blocks(mo_coeff, self._occupations(mo_energy, mo_coeff))

    def _occupations(self, mo_energy: Array, mo_coeff: Any) -> Array:
        with overridden(self._mf, verbose=0, scf_summary={}):
            return np.asarray(self._mf.get_occ(mo_energy, mo_coeff))

    def reoccupied(self, point: Point) -> list[Block] | None:
        """The aufbau occupation, where symmetry has kept the rotations from reaching it."""
        if self._irreps is None:
            return None
        mo_energy, mo_coeff, mo_occ = self.arrays(point)
        aufbau = self._occupations(mo_energy, mo_coeff)
        return None if np.array_equal(aufbau, mo_occ) else self.blocks(mo_coeff, aufbau)

    def blocks(self, mo_coeff: Any, mo_occ: Any) -> list[Block]:
        """Blocks from orthonormal orbitals in PySCF's shapes."""
        spin = self.spin
        sets = zip(mo_coeff, mo_occ, strict=True) if spin.unrestricted else [(mo_coeff, mo_occ)]
        allowed = (0, 1) if spin.unrestricted else (0, 1, 2) if spin.open_shell else (0, 2)
        blocks = []
        for index, (coeff, occupations) in enumerate(sets):
            if not np.isin(occupations, allowed).all():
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

    def arrays(self, point: Point) -> tuple[Array, Any, Array]:
        """`mo_energy`, `mo_coeff` and `mo_occ`."""
        spin = self.spin
        levels = np.concatenate([point.tangents[index].levels for index in spin.indices])
        occupations = np.concatenate(
            [point.blocks[index].all_occupations for index in spin.indices]
        )
        if spin.open_shell:
            levels = lib.tag_array(levels.mean(axis=0), mo_ea=levels[0], mo_eb=levels[1])
        elif spin.closed_shell:
            levels = levels[0]
        mo_occ = occupations if spin.unrestricted else occupations.sum(axis=0)
        return levels, self.mo_coeff(point.blocks), mo_occ


def _with_positive_phases(block: Block) -> Block:
    largest = block.coeff[abs(block.coeff).argmax(axis=0), np.arange(block.nmo)]
    return replace(block, coeff=block.coeff * np.sign(largest))
