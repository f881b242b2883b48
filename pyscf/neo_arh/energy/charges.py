"""The charge densities of the quantum nuclei as vectors, and their Coulomb integrals.

A group's density is expanded either in the overlapping pairs of its basis, which is exact, or
in a few Gaussians on its centres, which serves the cheap level. Both are linear maps, so all
that follows is products of matrices and vectors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pyscf import gto
from pyscf.df.incore import aux_e2

from ..optim.manifold import Array
from . import private_api
from .groups import Group
from .pairs import EXACT_OVERLAP, Pairs, significant_shells
from .resources import in_shares, ranges

#: No piece of a direct build is larger than this, unless one shell pair makes it so.
_PIECE_BYTES = 1.5e8
#: Smaller matrices are not worth a thread.
_SERIAL_ELEMENTS = 2e6
#: The ratio of neighbouring exponents in the fitting basis, by angular momentum.
_FIT_SPACING = (1.7, 1.9, 2.4, 4.0)
#: Gaussians so wide that they feel multipoles alone. The fit keeps what they feel, as the
#: electrons' potential must cancel that of the classical nuclei, which is not fitted.
_PROBES = [[momentum, [0.1, 1.0]] for momentum in range(3)]

#: Pieces of a matrix: their rows, their columns, and their values.
Pieces = Callable[[], Iterator[tuple[slice, slice, Array]]]


class Interaction:
    """A matrix of Coulomb integrals, stored if it fits in `memory` and else built at each use."""

    def __init__(self, shape: tuple[int, int], pieces: Pieces, memory: float) -> None:
        self.shape, self._pieces = shape, pieces
        self.matrix: Array | None = None
        if 8.0 * shape[0] * shape[1] <= memory:
            self.matrix = np.zeros(shape)
            for rows, columns, values in pieces():
                self.matrix[rows, columns] = values

    def both_ways(self, left: Array, right: Array) -> tuple[Array, Array]:
        """T right and left T, in one pass."""
        if self.matrix is not None:
            return both_ways(self.matrix, left, right)
        by_row, by_column = np.zeros(self.shape[0]), np.zeros((*left.shape[:-1], self.shape[1]))
        for rows, columns, values in self._pieces():
            forward, backward = both_ways(values, left[..., rows], right[columns])
            by_row[rows] += forward
            by_column[..., columns] += backward
        return by_row, by_column


def both_ways(matrix: Array, left: Array, right: Array) -> tuple[Array, Array]:
    left, right = left.astype(matrix.dtype), right.astype(matrix.dtype)
    if matrix.size < _SERIAL_ELEMENTS:
        return matrix @ right, left @ matrix
    forward = np.empty(len(matrix))

    def multiply(share: Sequence[slice]) -> Array:
        backward = np.zeros((*left.shape[:-1], matrix.shape[1]))
        for rows in share:
            forward[rows] = matrix[rows] @ right
            backward += left[..., rows] @ matrix[rows]
        return backward

    # Slices that stay in the cache are read from memory once for both products.
    slices = ranges(len(matrix), 2e6 / matrix[0].nbytes)
    return forward, np.sum(in_shares(multiply, slices), axis=0)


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

    def coefficients(self, densities: Sequence[Array]) -> Array:
        return np.concatenate([m @ d.ravel() for m, d in zip(self.maps, densities, strict=True)])

    def potentials(self, values: Array) -> list[Array]:
        """The matrices of a potential that has `values` on the expansion functions."""
        return [
            (matrix @ values[span]).reshape(group.overlap.shape)
            for group, matrix, span in zip(self.groups, self._transposed, self.slices, strict=True)
        ]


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
        if self.with_electrons.matrix is not None:
            memory -= self.with_electrons.matrix.nbytes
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

    def _electron_pieces(self) -> Iterator[tuple[slice, slice, Array]]:
        for position in range(len(self.groups)):
            for columns, values in self._against(self.pairs.mol, position):
                yield slice(None), columns, values

    def _group_pieces(self) -> Iterator[tuple[slice, slice, Array]]:
        orders = [
            np.concatenate([s.rows * (s.rows + 1) // 2 + s.columns for s in segments])
            for segments in self._segments
        ]
        for first, second in combinations(range(len(self.groups)), 2):
            for columns, values in self._against(self.groups[first].basis, second):
                yield self.slices[first], columns, values[orders[first]]


class FittedCharges(Charges):
    """Even-tempered Gaussians on the nuclear centres, fitted in the Coulomb metric."""

    def __init__(self, groups: Sequence[Group], pairs: Pairs, memory: float) -> None:
        shells = [[_fitting_shells(g.basis, k) for k in range(g.basis.natm)] for g in groups]
        bases = [
            private_api.bare_basis(group.basis.atom_coords(), own, group.basis.cart)
            for group, own in zip(groups, shells, strict=True)
        ]
        super().__init__(
            groups, pairs, [_fit(g.basis, b) for g, b in zip(groups, bases, strict=True)]
        )
        self._basis = reduce(gto.conc_mol, bases)
        self.with_electrons = Interaction((pairs.size, self.size), self._electron_pieces, memory)
        self.between_groups = Interaction((self.size, self.size), self._group_pieces, np.inf)

    def _electron_pieces(self) -> Iterator[tuple[slice, slice, Array]]:
        for rows, values in self.pairs.three_index(self._basis):
            yield rows, slice(None), values.T

    def _group_pieces(self) -> Iterator[tuple[slice, slice, Array]]:
        metric = self._basis.intor("int2c2e", hermi=1)
        for rows in self.slices:
            yield rows, slice(rows.stop, None), metric[rows, rows.stop :]


def _fitting_shells(basis: gto.Mole, center: int) -> list[Any]:
    """For each angular momentum, a geometric series over the exponents of the pairs that have it.

    Only pairs with an s or p function count: the others carry next to no density.
    """
    primitives = [
        (basis.bas_angular(shell), exponent)
        for shell in basis.atom_shell_ids(center)
        for exponent in basis.bas_exp(shell)
    ]
    shells = []
    for momentum, spacing in enumerate(_FIT_SPACING):
        sums = [
            a + b
            for k, a in primitives
            for m, b in primitives
            if k + m == momentum or (k == m and not momentum)
        ]
        if sums:
            count = 1 + round(np.log(max(sums) / min(sums)) / np.log(spacing))
            series = np.geomspace(min(sums), max(sums), count)
            shells += [[momentum, [float(exponent), 1.0]] for exponent in series]
    return shells


def _fit(basis: gto.Mole, fitting: gto.Mole) -> Array:
    """The coefficients of each pair: least squares, under the constraint of the probes."""
    highest = max(fitting.bas_angular(shell) for shell in range(fitting.nbas))
    probes = private_api.bare_basis(basis.atom_coords()[:1], [_PROBES[: highest + 1]], basis.cart)
    both, size = gto.conc_mol(fitting, probes), fitting.nao
    system = both.intor("int2c2e", hermi=1)
    system[size:, size:] = 0
    targets = aux_e2(basis, both).reshape(basis.nao**2, -1).T
    return (np.linalg.pinv(system, rcond=1e-13, hermitian=True) @ targets)[:size]
