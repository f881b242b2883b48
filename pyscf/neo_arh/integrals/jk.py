"""What all sources of Coulomb and exchange matrices have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..optim.manifold import Array

JK = tuple[Any, Any]
GetJK = Callable[..., JK]


@dataclass
class Builds:
    """The electronic J/K builds of a run: on four-index integrals, and on fitted ones."""

    exact: int = 0
    fitted: int = 0


class JKSource(Protocol):
    """Stand-ins for `get_jk`. They are told the factors of the density that they will get."""

    def for_density(self, occupied: Sequence[Array] | None) -> GetJK:
        """For the densities C C^T, one per spin."""

    def for_changes(self, occupied: Sequence[Array]) -> Callable[[Sequence[Array]], GetJK]:
        """For the changes L C^T + C L^T, once the L are known."""
