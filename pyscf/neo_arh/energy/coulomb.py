"""Coulomb energy of the quantum nuclei with the electrons, and of one group with another.

Both are bilinear in the densities, so a response is the potential of their change.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response, summed
from ..optim.secant import Form, Part
from .charges import Charges, MovingCharges
from .spin import SpinCase
from .total import Contribution, Role, applied, density_changes, trace


class ElectronsWithNuclei:
    """The attraction between the electrons and the quantum nuclei."""

    name = "electron_nucleus"
    role = Role.COUPLING

    def __init__(self, charges: Charges, spin: SpinCase) -> None:
        self._charges, self._spin = charges, spin
        self.is_stored = bool(charges.with_electrons.bytes_stored)

    def _potentials(self, electrons: Array, coefficients: Array) -> tuple[ByBlock, Array]:
        """The potentials on the electrons, and the values of each of `electrons` at the nuclei."""
        charges, spin = self._charges, self._spin
        by_pair, values = charges.with_electrons.both_ways(
            -charges.pairs.pack(electrons), coefficients
        )
        return spin.split(spin.for_each_spin(-charges.pairs.unpack(by_pair))), values

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        charges, indices = self._charges, self._spin.indices
        densities = {index: block.densities for index, block in enumerate(blocks)}
        electrons = np.concatenate([densities[index] for index in indices])
        on_electrons, values = self._potentials(electrons, charges.coefficients(densities))
        parts = [
            Part(self.name, Form.LINEAR, (index,), charges.potentials(by_spin))
            for index, by_spin in zip(indices, values, strict=True)
        ]
        on_nuclei = summed([part.potentials for part in parts])
        parts.append(Part(self.name, Form.LINEAR, tuple(on_nuclei), on_electrons))
        return Contribution(trace(on_nuclei, blocks), on_electrons | on_nuclei, parts)

    def response(self, blocks: Sequence[Block]) -> Response:
        nuclei = MovingCharges(self._charges, blocks)

        def response(lefts: Sequence[Array]) -> ByBlock:
            changes = density_changes(blocks, lefts, self._spin.indices)
            on_electrons, values = self._potentials(
                reduce(np.add, changes.values())[0], nuclei.coefficients(lefts)
            )
            return applied(on_electrons, blocks) | nuclei.applied(values)

        return response


class BetweenGroups:
    """The repulsion between quantum nuclei of different groups."""

    name = "nucleus_nucleus"
    role = Role.NUCLEI

    def __init__(self, charges: Charges) -> None:
        self._charges = charges
        self._indices = tuple(index for group in charges.groups for index in group.members)

    def _values(self, coefficients: Array) -> Array:
        return np.add(*self._charges.between_groups.both_ways(coefficients, coefficients))

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        charges = self._charges
        densities = {index: blocks[index].densities for index in self._indices}
        potentials = charges.potentials(self._values(charges.coefficients(densities)))
        part = Part(self.name, Form.LINEAR, self._indices, potentials)
        return Contribution(0.5 * trace(potentials, blocks), potentials, [part])

    def response(self, blocks: Sequence[Block]) -> Response:
        nuclei = MovingCharges(self._charges, blocks)
        return lambda lefts: nuclei.applied(self._values(nuclei.coefficients(lefts)))
