"""Electrons with smeared occupations, whose free energy is minimised."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..ensembles.block import Ensemble, filled
from ..ensembles.point import EnsemblePoint
from ..ensembles.stepper import EnsembleStepper
from ..host.view import Host
from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Point
from .system import System
from .term import Contribution, Term

#: A density is that of an ensemble if its occupations and their sum are right to within this.
_ALLOWED = 1e-6


class ThermalSystem(System):
    stepper = EnsembleStepper

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.smearing, self.pools = host.smearing()
        self.point = partial(EnsemblePoint, self.pools)

    def _occupied_as(self, blocks: Sequence[Block]) -> list[Ensemble]:
        smearing = self.smearing
        own = [
            Ensemble.of(b, b.coeff, smearing.levels(b.all_occupations[0]), smearing) for b in blocks
        ]
        return filled(own, self.pools)

    def behind(self, dm: Array, held: Array | None) -> Sequence[Block] | None:
        blocks, full = self.host.orbitals.natural_blocks(dm), self.smearing.occupancy
        errors = [abs(block.occupations - full / 2).max() - full / 2 for block in blocks] + [
            abs(sum(blocks[k].occupations.sum() for k in pool.members) - pool.electrons)
            for pool in self.pools
            if pool.potential is None
        ]
        return self._occupied_as(blocks) if max(errors) < _ALLOWED else None

    def from_fock(self, fock: Array, held: Array | None) -> Sequence[Block]:
        found = self.host.orbitals.diagonalised(fock)
        blocks = [
            Ensemble.of(
                found[k][1], found[k][1].coeff, found[k][0] - (potential or 0), self.smearing
            )
            for members, _, potential in self.pools
            for k in members
        ]
        return filled(blocks, self.pools)

    def reoccupied(self, point: Point) -> None:
        return None

    def stored_blocks(self) -> list[Block]:
        return list(self._occupied_as(super().stored_blocks()))

    def symmetries(self) -> ByBlock:
        return {}

    def results(self, point: Point) -> dict[str, Any]:
        results, entropy = super().results(point), _entropy(point.blocks) / self.spin.cells
        e_tot, heat = results["e_tot"], self.smearing.width * entropy
        return results | {"entropy": entropy, "e_free": e_tot - heat, "e_zero": e_tot - heat / 2}


class Reservoir(Term):
    """The heat, and with a chemical potential the electrons, that it exchanges with the system.

    Their derivatives are the levels, which the blocks hold themselves.
    """

    name = "reservoir"

    def __init__(self, system: ThermalSystem) -> None:
        self._system = system

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        energy = -self._system.smearing.width * _entropy(blocks)
        for members, _, potential in self._system.pools:
            energy -= (potential or 0.0) * sum(blocks[k].occupations.sum() for k in members)
        return Contribution(energy, {}, unreported=energy)


def _entropy(blocks: Sequence[Any]) -> float:
    return sum(block.entropy for block in blocks)
