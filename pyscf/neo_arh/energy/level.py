"""How finely the terms of the quantum nuclei are computed, and the integrals that they share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..integrals.charges import Charges, ExactCharges, FittedCharges
from ..integrals.pairs import CHEAP_OVERLAP, Pairs
from .system import NuclearSystem

#: The share of the free memory that one kind of nuclear integrals may take.
_MEMORY_SHARE = 0.45


@dataclass
class Level:
    """The exact level or the cheap one.

    Attributes:
        room: the bytes that the electronic integrals leave free.
        reserved: those of them that the charges of the other level take.
        coarse_grids: the grid that stands in for the user's, if one does.
    """

    system: NuclearSystem
    room: float
    reserved: float = 0.0
    cheap: bool = False
    coarse_grids: Any = None

    @property
    def memory(self) -> float:
        return _MEMORY_SHARE * self.room

    @cached_property
    def charges(self) -> Charges:
        system = self.system
        memory = _MEMORY_SHARE * (self.room - self.reserved)
        if self.cheap:
            return FittedCharges(system.groups, Pairs(system.mol, CHEAP_OVERLAP), memory)
        return ExactCharges(system.groups, system.mol, memory)

    def grids(self) -> Any:
        return self.system.host.grids() if self.coarse_grids is None else self.coarse_grids
