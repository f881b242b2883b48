"""How restricted, unrestricted and restricted open-shell electrons map to blocks.

    RHF    one block with one density, occupied twice
    UHF    two blocks with one density each
    ROHF   one block with two densities

The electrons are always the first blocks. A "stack" is an array with one matrix per density.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscf import lib, scf

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock


class SpinCase:
    """Converts between blocks and the arrays of one PySCF mean field."""

    def __init__(self, mf: Any) -> None:
        self.unrestricted = isinstance(mf, scf.uhf.UHF)
        self.open_shell = isinstance(mf, scf.rohf.ROHF)
        self.closed_shell = not (self.unrestricted or self.open_shell)
        self.indices = (0, 1) if self.unrestricted else (0,)
        self.names = ["alpha", "beta"] if self.unrestricted else ["electron"]
        self.allowed = (0, 1) if self.unrestricted else (0, 1, 2) if self.open_shell else (0, 2)
        #: How many electrons an occupied orbital adds to one of the densities.
        self.occupancy = 2 if self.closed_shell else 1
        self.nelec = (mf.mol.nelectron // 2,) if self.closed_shell else tuple(mf.nelec)

    def counted(self, mo_occ: Array) -> tuple[int, ...]:
        """`nelec` as these occupations have it."""
        if not self.open_shell:
            return tuple(np.count_nonzero(np.atleast_2d(mo_occ), axis=1).tolist())
        counts = int(np.sum(mo_occ > 0)), int(np.sum(mo_occ > 1))
        return counts[::-1] if self.nelec[0] < self.nelec[1] else counts

    def split(self, stack: Any) -> ByBlock:
        stack = np.asarray(stack)
        if self.unrestricted:
            return {0: stack[:1], 1: stack[1:]}
        return {0: stack if self.open_shell else stack[None]}

    def joined(self, matrices: Sequence[Array] | ByBlock) -> Array:
        """The matrices of the electronic blocks in the shape of PySCF's density."""
        if self.closed_shell:
            return matrices[0][0]
        return np.concatenate([matrices[index] for index in self.indices])

    def total(self, density: Array) -> Array:
        return density if self.closed_shell else density[0] + density[1]

    def for_each_spin(self, matrix: Array) -> Array:
        return matrix if self.closed_shell else np.array([matrix, matrix])

    def on_blocks(self, matrix: Array) -> ByBlock:
        """A potential that acts alike on both spins."""
        return self.split(self.for_each_spin(matrix))

    def total_density(self, blocks: Sequence[Block]) -> Array:
        return self.total(self.joined({index: blocks[index].densities for index in self.indices}))

    def density_change(self, blocks: Sequence[Block], lefts: Sequence[Array]) -> Array:
        return self.joined([blocks[k].density_change(lefts[k]) for k in self.indices])

    def density(self, blocks: Sequence[Block]) -> Array:
        """The density as `make_rdm1` gives it, with the tags that speed up its use."""
        density = self.joined([block.densities for block in blocks[: len(self.indices)]])
        mo_coeff, mo_occ = self.by_spin(blocks)
        if not self.open_shell:
            return lib.tag_array(density, mo_coeff=mo_coeff, mo_occ=mo_occ)
        if self.nelec[0] < self.nelec[1]:
            # PySCF would read the open shells of the tags as spin up.
            return density
        return lib.tag_array(density, mo_coeff=mo_coeff[0], mo_occ=mo_occ.sum(axis=0))

    def by_spin(self, blocks: Sequence[Block]) -> tuple[Array, Array]:
        """Orbitals and occupations with one set for each of PySCF's densities."""
        if self.closed_shell:
            return blocks[0].coeff, blocks[0].all_occupations[0]
        occupations = np.concatenate([blocks[index].all_occupations for index in self.indices])
        return np.array([blocks[0].coeff, blocks[self.indices[-1]].coeff]), occupations

    def factors(self, blocks: Sequence[Block], columns: Sequence[Array]) -> list[Array]:
        """For each density, the occupied `columns` of its block times the root of their weight."""
        return [
            columns[index][:, weights > 0] * np.sqrt(weights[weights > 0])
            for index in self.indices
            for weights in blocks[index].occupations
        ]
