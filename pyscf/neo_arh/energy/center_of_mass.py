"""The two-body part of the kinetic energy of the centre of mass, subtracted.

For real orbitals and total mass M, only exchange within a determinant survives:
(1/2M) sum_x Tr(D d_x D d_x^T), where d_x is the matrix of the derivative. The one-body part
is the 1/m - 1/M of each kinetic energy.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyscf import gto

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response
from .spin import SpinCase
from .total import Contribution, Role, applied, density_changes, trace


class CenterOfMass:
    """The exchange term, for the blocks that are determinants; `bases` holds their bases."""

    name = "center_of_mass"
    role = Role.ALWAYS_EXACT

    def __init__(self, bases: dict[int, gto.Mole], total_mass: float, spin: SpinCase) -> None:
        self._derivatives = {
            k: b.intor("int1e_ipovlp") / np.sqrt(total_mass) for k, b in bases.items()
        }
        if spin.closed_shell:
            # Each spin has half the density, and feels only its own.
            self._derivatives[0] /= np.sqrt(2)

    def _potential(self, index: int, densities: Array) -> Array:
        derivative = self._derivatives[index]
        return (derivative @ densities @ derivative.transpose(0, 2, 1)).sum(axis=0, keepdims=True)

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        potentials = {k: self._potential(k, blocks[k].densities) for k in self._derivatives}
        return Contribution(0.5 * trace(potentials, blocks), potentials)

    def response(self, blocks: Sequence[Block]) -> Response:
        def response(lefts: Sequence[Array]) -> ByBlock:
            # The spin-stability analysis has no nuclear blocks.
            present = [index for index in self._derivatives if index < len(blocks)]
            changes = density_changes(blocks, lefts, present)
            return applied({k: self._potential(k, d) for k, d in changes.items()}, blocks)

        return response
