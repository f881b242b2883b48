"""What a term is, and how terms add up to an energy.

A term returns its energy together with its potentials, the derivatives in the densities.
Its response is their first-order change, of which only the product with the occupied
orbitals is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Point, Response, summed
from ..optim.secant import Part


class Role(Enum):
    """The block of the Hessian that a term's response belongs to."""

    ELECTRONS = "electron"
    NUCLEI = "nuclear"
    COUPLING = "coupling"
    #: Cheap responses, which no Hessian model learns or leaves out.
    ALWAYS_EXACT = "always exact"


class Contribution(NamedTuple):
    """A term at one point.

    Attributes:
        parts: the potentials by their sources, for a model that learns the response.
        self_response: for a block and some of its orbitals, the operator through which each
            orbital's own change acts back on it; None where there is none.
        state: anything the term's owner wants back.
    """

    energy: float
    potentials: ByBlock
    parts: Sequence[Part] = ()
    self_response: Callable[[int, Array], Array | None] | None = None
    state: Any = None


class Term(Protocol):
    name: str
    role: Role

    def evaluate(self, blocks: Sequence[Block]) -> Contribution: ...

    def response(self, blocks: Sequence[Block]) -> Response | None: ...


@dataclass
class Linear:
    """A constant plus sum Tr(V D) with fixed V."""

    name: str
    potentials: ByBlock
    constant: float = 0.0
    role: Role = Role.ALWAYS_EXACT

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        return Contribution(self.constant + trace(self.potentials, blocks), self.potentials)

    def response(self, blocks: Sequence[Block]) -> None:
        return None


def trace(potentials: ByBlock, blocks: Sequence[Block]) -> float:
    return float(sum(np.vdot(v, blocks[index].densities) for index, v in potentials.items()))


def density_changes(
    blocks: Sequence[Block], lefts: Sequence[Array], indices: Iterable[int]
) -> ByBlock:
    return {index: blocks[index].density_change(lefts[index]) for index in indices}


def applied(potentials: ByBlock, blocks: Sequence[Block]) -> ByBlock:
    """Potentials times the occupied orbitals, as a response returns them."""
    return {index: potential @ blocks[index].occupied for index, potential in potentials.items()}


@dataclass
class Energy:
    """A sum of terms. The `details` of its points are the contributions, by name.

    Attributes:
        localisers: by block, an operator whose eigenvectors in the occupied space are the
            orbitals of single particles. These blocks get self-interaction-free coordinates.
    """

    terms: Sequence[Term]
    localisers: ByBlock = field(default_factory=dict)

    def evaluate(self, blocks: Sequence[Block]) -> Point:
        details = {term.name: term.evaluate(blocks) for term in self.terms}
        focks = summed([contribution.potentials for contribution in details.values()])
        energy = sum(contribution.energy for contribution in details.values())
        if not np.isfinite(energy):
            raise FloatingPointError(f"The energy is {energy}; check the guess and the integrals.")
        return self._point(blocks, energy, [focks[k] for k in range(len(blocks))], details)

    def _point(
        self, blocks: Sequence[Block], energy: float, focks: Sequence[Array], details: Any
    ) -> Point:
        sources = [c.self_response for c in details.values() if c.self_response]

        def adapter(index: int, block: Block) -> tuple[Array, Array] | None:
            if index not in self.localisers or not sources:
                return None
            mixing = localised(block, self.localisers[index])
            found = [source(index, block.occupied @ mixing) for source in sources]
            operators = [operator for operator in found if operator is not None]
            return (mixing, np.sum(operators, axis=0)) if operators else None

        return Point(blocks, energy, focks, details, adapter)

    def responses(self, point: Point, roles: Collection[Role] = tuple(Role)) -> list[Response]:
        found = [term.response(point.blocks) for term in self.terms if term.role in roles]
        return [response for response in found if response is not None]

    def parts(self, point: Point, roles: Collection[Role]) -> list[Part]:
        names = [term.name for term in self.terms if term.role in roles]
        return [part for name in names for part in point.details[name].parts]

    def matched(self, point: Point, target: Point) -> tuple[Energy, Point]:
        """This energy, corrected to have the value and the Fock matrices of `target`.

        `point` is its own uncorrected evaluation, or an earlier corrected one, at the same place.
        """
        own = [point.details[term.name] for term in self.terms]
        focks = summed([contribution.potentials for contribution in own])
        shift = {k: fock - focks[k] for k, fock in enumerate(target.focks)}
        constant = target.energy - sum(c.energy for c in own) - trace(shift, target.blocks)
        corrected = Energy([*self.terms, Linear("correction", shift, constant)], self.localisers)
        return corrected, self._point(target.blocks, target.energy, target.focks, point.details)


def localised(block: Block, localiser: Array) -> Array:
    """The mixing of the occupied orbitals that diagonalises `localiser`."""
    return np.linalg.eigh(block.occupied.T @ localiser @ block.occupied)[1]
