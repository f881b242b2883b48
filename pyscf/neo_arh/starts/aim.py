"""A determinant that runs are to hold."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..saddles.identity import promoted
from ..shapes.spin import SpinCase
from ..shapes.tags import Guess


class Aim(NamedTuple):
    """A state, and what is known of it.

    Attributes:
        state: its density and nuclei; `held` has its occupations, in the order of the ground state.
        nuclei: the positions of the excited ones among the quantum nuclei.
        is_excited: false if it may be a minimum, which is then looked for first.
    """

    state: Guess
    nuclei: tuple[int, ...]
    is_excited: bool

    @classmethod
    def at(cls, state: Guess, spin: SpinCase, nuclei: tuple[int, ...] = ()) -> Aim:
        aim = cls(state, nuclei, True)
        return aim._replace(is_excited=bool(nuclei) or any(map(any, aim.promotions(spin).values())))

    def promotions(self, spin: SpinCase) -> dict[int, list[int]]:
        """By block, for each of its densities, the electrons that lie above a hole."""
        floors = range(1 + spin.open_shell)
        sets = enumerate(spin.sets(self.state.held))
        return {k: [promoted(np.asarray(own) > floor) for floor in floors] for k, own in sets}

    def record(self) -> dict[str, Any]:
        return {"occupations": self.state.held, "nuclei": self.nuclei}

    @classmethod
    def recorded(cls, record: dict[str, Any], state: Guess, spin: SpinCase) -> Aim | None:
        """None if the record is of another spin case, and the orbitals are just a guess."""
        held = np.array(record["occupations"], float)
        if held.shape[:-1] != spin.set_axes or not np.isin(held, spin.allowed).all():
            return None
        return cls(state._replace(held=held), tuple(map(int, record["nuclei"])), True)
