"""Coulomb energy of the quantum nuclei with the electrons, and of one group with another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response
from ..optim.secant import Form, Part
from .charges import Charges, both_ways
from .resources import in_shares, ranges
from .spin import SpinCase
from .total import Contribution, Role


class _Moves:
    """The charge that rotations move, as a linear map from the matrices C X of the nuclei."""

    def __init__(self, charges: Charges, blocks: Sequence[Block]) -> None:
        self._charges, self._blocks = charges, blocks
        self._members = [index for group in charges.groups for index in group.members]
        sizes = [blocks[index].occupied.size for index in self._members]
        self._ends = np.cumsum(sizes)
        #: Folding the map into stored integrals pays if it shrinks them.
        self.worth_folding = self._ends[-1] < 0.6 * charges.size

    def flat(self, lefts: Sequence[Array]) -> Array:
        return np.concatenate([lefts[index].ravel() for index in self._members])

    def by_block(self, flat: Array) -> ByBlock:
        return {
            index: flat[end - self._blocks[index].occupied.size : end].reshape(
                1, *self._blocks[index].occupied.shape
            )
            for index, end in zip(self._members, self._ends, strict=True)
        }

    def coefficients(self, lefts: Sequence[Array]) -> Array:
        return self._charges.coefficients(
            [
                np.sum([self._blocks[k].density_change(lefts[k])[0] for k in group.members], axis=0)
                for group in self._charges.groups
            ]
        )

    def applied(self, values: Array) -> ByBlock:
        pairs = zip(self._charges.groups, self._charges.potentials(values), strict=True)
        return {k: (v @ self._blocks[k].occupied)[None] for g, v in pairs for k in g.members}

    def folded(self, matrix: Array, precision: type = np.float64) -> Array:
        """`matrix` with its columns turned from coefficients into halves of the moves."""
        charges = self._charges
        factors = [
            (span, pair_map @ np.kron(np.eye(group.basis.nao), self._blocks[index].occupied))
            for group, pair_map, span in zip(
                charges.groups, charges.maps, charges.slices, strict=True
            )
            for index in group.members
        ]
        result: Array = np.empty((len(matrix), self._ends[-1]), dtype=precision)

        def fold(share: Sequence[slice]) -> None:
            for rows in share:
                result[rows] = np.hstack([matrix[rows, span] @ factor for span, factor in factors])

        in_shares(fold, ranges(len(matrix), 2e6 / charges.size))
        return result


def _nuclear_potentials(charges: Charges, values: Array) -> ByBlock:
    pairs = zip(charges.groups, charges.potentials(values), strict=True)
    return {index: potential[None] for group, potential in pairs for index in group.members}


def _coefficients(charges: Charges, blocks: Sequence[Block]) -> Array:
    return charges.coefficients([group.density(blocks) for group in charges.groups])


class ElectronsWithNuclei:
    """The attraction between the electrons and the quantum nuclei.

    Args:
        precision: of the folded integrals behind the response.
    """

    name = "electron_nucleus"
    role = Role.COUPLING

    def __init__(self, charges: Charges, spin: SpinCase, precision: type = np.float64) -> None:
        self._charges, self._spin, self._precision = charges, spin, precision

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        charges, spin = self._charges, self._spin
        electrons = -charges.pairs.pack(np.concatenate([blocks[k].densities for k in spin.indices]))
        nuclei = _coefficients(charges, blocks)
        by_pair, by_spin = charges.with_electrons.both_ways(electrons, nuclei)
        on_electrons = spin.split(spin.for_each_spin(-charges.pairs.unpack(by_pair)))
        nuclear = tuple(index for group in charges.groups for index in group.members)
        parts = [Part(self.name, Form.LINEAR, nuclear, on_electrons)]
        parts += [
            Part(self.name, Form.LINEAR, (index,), _nuclear_potentials(charges, values))
            for index, values in zip(spin.indices, by_spin, strict=True)
        ]
        values = by_spin.sum(axis=0)
        on_nuclei = (
            _nuclear_potentials(charges, values) if spin.unrestricted else parts[1].potentials
        )
        return Contribution(float(values @ nuclei), on_electrons | on_nuclei, parts)

    def response(self, blocks: Sequence[Block]) -> Response:
        charges, spin, moves = self._charges, self._spin, _Moves(self._charges, blocks)
        integrals = charges.with_electrons
        folding = integrals.matrix is not None and moves.worth_folding
        multiply: Callable[[Array, Array], tuple[Array, Array]] = integrals.both_ways
        if integrals.matrix is not None and folding:
            multiply = partial(both_ways, moves.folded(integrals.matrix, self._precision))

        def response(lefts: Sequence[Array]) -> ByBlock:
            change = np.sum([blocks[k].density_change(lefts[k])[0] for k in spin.indices], axis=0)
            nuclei = 2 * moves.flat(lefts) if folding else moves.coefficients(lefts)
            by_pair, values = multiply(-charges.pairs.pack(change), nuclei)
            potential = -charges.pairs.unpack(by_pair)
            applied = moves.by_block(values) if folding else moves.applied(values)
            return applied | {k: (potential @ blocks[k].occupied)[None] for k in spin.indices}

        return response


class BetweenGroups:
    """The repulsion between quantum nuclei of different groups."""

    name = "nucleus_nucleus"
    role = Role.NUCLEI

    def __init__(self, charges: Charges) -> None:
        self._charges = charges

    def _values(self, coefficients: Array) -> Array:
        return np.add(*self._charges.between_groups.both_ways(coefficients, coefficients))

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        coefficients = _coefficients(self._charges, blocks)
        values = self._values(coefficients)
        potentials = _nuclear_potentials(self._charges, values)
        part = Part(self.name, Form.LINEAR, tuple(potentials), potentials)
        return Contribution(0.5 * float(values @ coefficients), potentials, [part])

    def response(self, blocks: Sequence[Block]) -> Response:
        moves, matrix = _Moves(self._charges, blocks), self._charges.between_groups.matrix
        if matrix is None or not moves.worth_folding:
            return lambda lefts: moves.applied(self._values(moves.coefficients(lefts)))
        half = moves.folded(moves.folded(matrix).T)
        hessian = 2 * (half + half.T)
        return lambda lefts: moves.by_block(hessian @ moves.flat(lefts))
