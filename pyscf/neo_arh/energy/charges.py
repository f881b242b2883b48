"""The charge densities of the quantum nuclei as vectors, and their Coulomb integrals.

A group's density is expanded either in the overlapping pairs of its basis, which is exact, or
in a few Gaussians on its centres, which serves the cheap level. Both are linear maps, so all
that follows is products of matrices and vectors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pyscf import gto

from ..optim.manifold import Array
from ..optim.point import ByBlock
from .groups import Group
from .nuclear_fit import fitted_expansion
from .pairs import EXACT_OVERLAP, Pairs, significant_shells
from .resources import in_shares, ranges

#: No piece of a direct build is larger than this, unless one shell pair makes it so.
_PIECE_BYTES = 1.5e8
#: Smaller matrices are not worth a thread.
_SERIAL_BYTES = 2e7
_STRIP_BYTES = 7e5

#: A piece of a matrix: its rows, its columns, and its values.
Piece = tuple[slice, slice, Array]
Pieces = Callable[[], Iterator[Piece]]


class Interaction:
    """A matrix of Coulomb integrals, stored if it fits in `memory` and else built at each use.

    An `approximate` one is stored in single precision if that makes it fit.
    """

    def __init__(
        self, shape: tuple[int, int], pieces: Pieces, memory: float, approximate: bool = False
    ) -> None:
        self.shape, self._pieces = shape, pieces
        self._precision = np.dtype("f4" if approximate and 8.0 * np.prod(shape) > memory else "f8")
        size = float(self._precision.itemsize * shape[0] * shape[1])
        self.bytes_stored = size if size <= memory else 0.0

    def _computed(self) -> Iterator[Piece]:
        return (strip for piece in self._pieces() for strip in _strips(piece))

    @cached_property
    def _stored(self) -> list[Piece]:
        return [
            (r, c, values.astype(self._precision, copy=False)) for r, c, values in self._computed()
        ]

    def both_ways(self, left: Array, right: Array) -> tuple[Array, Array]:
        """T right and left T, in one pass."""

        def multiply(strips: Iterable[Piece]) -> tuple[Array, Array]:
            by_row, by_column = np.zeros(self.shape[0]), np.zeros((*left.shape[:-1], self.shape[1]))
            for rows, columns, stored in strips:
                values = stored.astype(float, copy=False)
                by_row[rows] += values @ right[columns]
                by_column[..., columns] += left[..., rows] @ values
            return by_row, by_column

        if not self.bytes_stored:
            return multiply(self._computed())
        if self.bytes_stored < _SERIAL_BYTES:
            return multiply(self._stored)
        shares = in_shares(multiply, self._stored)
        return np.sum([s[0] for s in shares], axis=0), np.sum([s[1] for s in shares], axis=0)


def _strips(piece: Piece) -> list[Piece]:
    """Strips that stay in the cache, so that two products read them from memory once."""
    rows, columns, values = piece
    return [
        (slice(rows.start + own.start, rows.start + own.stop), columns, values[own])
        for own in ranges(len(values), _STRIP_BYTES / max(values[0].nbytes, 1))
    ]


class Charges:
    """Expansions of the groups' charge densities.

    Attributes:
        maps: for each group, from its flattened density matrix to its coefficients.
        slices: each group's place among all coefficients.
        with_electrons: (electronic pairs, coefficients).
        between_groups: (coefficients, coefficients), upper blocks only.
    """

    with_electrons: Interaction
    between_groups: Interaction

    def __init__(self, groups: Sequence[Group], pairs: Pairs, maps: Sequence[Any]) -> None:
        self.groups, self.pairs = groups, pairs
        self.maps = [group.charge * matrix for group, matrix in zip(groups, maps, strict=True)]
        self._transposed = [matrix.T for matrix in self.maps]
        ends = np.cumsum([0] + [matrix.shape[0] for matrix in maps]).tolist()
        self.slices = [slice(*bounds) for bounds in pairwise(ends)]
        self.size = ends[-1]

    def coefficients(self, densities: ByBlock) -> Array:
        totals = [sum(densities[index] for index in group.members) for group in self.groups]
        return np.concatenate([m @ np.ravel(d) for m, d in zip(self.maps, totals, strict=True)])

    def potentials(self, values: Array) -> ByBlock:
        """The matrices of a potential that has `values` on the expansion functions."""
        potentials: ByBlock = {}
        for group, matrix, span in zip(self.groups, self._transposed, self.slices, strict=True):
            potentials |= group.for_each_spin((matrix @ values[span]).reshape(group.overlap.shape))
        return potentials


class _Segment(NamedTuple):
    """Shell pairs that one call integrates: a triangle, or a rectangle of lower pairs."""

    shells: tuple[int, int, int, int]
    rows: Array
    columns: Array

    @property
    def is_triangle(self) -> bool:
        return self.shells[:2] == self.shells[2:]


def _segments(basis: gto.Mole, most_pairs: float) -> Iterator[_Segment]:
    offsets, significant = basis.ao_loc, significant_shells(basis, EXACT_OVERLAP)

    def lower_pairs(first: int, last: int) -> Iterator[_Segment]:
        size = offsets[last] - offsets[first]
        if size * (size + 1) / 2 <= most_pairs or last - first == 1:
            rows, columns = np.tril_indices(size)
            yield _Segment((first, last) * 2, rows + offsets[first], columns + offsets[first])
            return
        yield from lower_pairs(first, last - 1)
        yield from lower_pairs(last - 1, last)
        yield from rectangles(range(last - 1, last), first, last - 1)

    def rectangles(shells: range, first: int, last: int) -> Iterator[_Segment]:
        for i in shells:
            wanted = np.pad(significant[i, first:last], 1)
            for j, k in np.flatnonzero(np.diff(wanted)).reshape(-1, 2) + first:
                rows, columns = np.mgrid[offsets[i] : offsets[i + 1], offsets[j] : offsets[k]]
                yield _Segment((i, i + 1, j, k), rows.ravel(), columns.ravel())

    for first, last in basis.aoslice_by_atom()[:, :2]:
        yield from lower_pairs(first, last)
        yield from rectangles(range(first, last), 0, first)


def _pair_map(segments: Sequence[_Segment], nao: int) -> Any:
    rows = np.concatenate([segment.rows for segment in segments])
    columns = np.concatenate([segment.columns for segment in segments])
    weights = np.tile(np.where(rows == columns, 0.5, 1.0), 2)
    entries = np.concatenate([rows * nao + columns, columns * nao + rows])
    positions = np.tile(np.arange(rows.size), 2)
    return scipy.sparse.csr_array((weights, (positions, entries)), shape=(rows.size, nao**2))


class ExactCharges(Charges):
    """The pairs of the nuclear bases themselves; far pairs of a wide group are left out."""

    def __init__(self, groups: Sequence[Group], mol: gto.Mole, memory: float) -> None:
        pairs = Pairs(mol)
        most_pairs = max(min(_PIECE_BYTES * 2, memory), _PIECE_BYTES / 5) / (8 * pairs.size)
        self._segments = [list(_segments(group.basis, most_pairs)) for group in groups]
        maps = [_pair_map(s, g.basis.nao) for s, g in zip(self._segments, groups, strict=True)]
        super().__init__(groups, pairs, maps)
        self.with_electrons = Interaction((pairs.size, self.size), self._electron_pieces, memory)
        memory -= self.with_electrons.bytes_stored
        square = (self.size, self.size) if len(groups) > 1 else (0, 0)
        self.between_groups = Interaction(square, self._group_pieces, memory / 4)

    def _against(self, other: gto.Mole, position: int) -> Iterator[tuple[slice, Array]]:
        """The integrals of all pairs of `other` with the segments of one group."""
        joined = gto.conc_mol(other, self.groups[position].basis)
        start = self.slices[position].start
        for segment in self._segments[position]:
            shells = (0, other.nbas, 0, other.nbas, *(other.nbas + k for k in segment.shells))
            symmetry = "s4" if segment.is_triangle else "s2ij"
            values = joined.intor("int2e", aosym=symmetry, shls_slice=shells)
            yield slice(start, start + segment.rows.size), values.reshape(len(values), -1)
            start += segment.rows.size

    def _electron_pieces(self) -> Iterator[Piece]:
        for position in range(len(self.groups)):
            for columns, values in self._against(self.pairs.mol, position):
                yield slice(0, len(values)), columns, values

    def _group_pieces(self) -> Iterator[Piece]:
        orders = [
            np.concatenate([s.rows * (s.rows + 1) // 2 + s.columns for s in segments])
            for segments in self._segments
        ]
        for first, second in combinations(range(len(self.groups)), 2):
            for columns, values in self._against(self.groups[first].basis, second):
                yield self.slices[first], columns, values[orders[first]]


class FittedCharges(Charges):
    """Even-tempered Gaussians on the nuclear centres."""

    def __init__(self, groups: Sequence[Group], pairs: Pairs, memory: float) -> None:
        self._basis, maps = fitted_expansion([group.basis for group in groups])
        super().__init__(groups, pairs, maps)
        shape = pairs.size, self.size
        self.with_electrons = Interaction(shape, self._electron_pieces, memory, approximate=True)
        self.between_groups = Interaction((self.size, self.size), self._group_pieces, np.inf)

    def _electron_pieces(self) -> Iterator[Piece]:
        for rows, values in self.pairs.three_index(self._basis):
            yield rows, slice(None), np.ascontiguousarray(values.T)

    def _group_pieces(self) -> Iterator[Piece]:
        metric = self._basis.intor("int2c2e", hermi=1)
        for rows in self.slices:
            yield rows, slice(rows.stop, None), metric[rows, rows.stop :]
