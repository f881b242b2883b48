"""All particles in a polarisable continuum of PySCF's PCM family, in the classical cavity."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..energy.clouds import SiteIntegrals
from ..energy.system import NuclearSystem
from ..energy.term import Contribution, NuclearTerm, applied
from ..host import kinds, private_api
from ..integrals.surface import Reaction, Surface
from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, Response


class Solvent(NuclearTerm):
    name = "solvent"
    label = "solvent"
    reported_as = "e_solvent"

    @classmethod
    def applies(cls, system: NuclearSystem) -> bool:
        return kinds.is_polarisable_surface(system.switches.get("with_solvent"))

    @property
    def _model(self) -> Any:
        return self.system.switches["with_solvent"]

    @cached_property
    def _surface(self) -> Surface:
        return private_api.pcm_surface(self._model)

    @cached_property
    def _integrals(self) -> SiteIntegrals:
        return SiteIntegrals(self.system, self._surface.sites, self.level.memory)

    @cached_property
    def _constant(self) -> float:
        """SMD's terms for the cavity, dispersion and the solvent's structure."""
        return float(np.ravel(self._model.get_cds())[0]) if self._model.method == "SMD" else 0.0

    def _reaction(self, blocks: Sequence[Block]) -> Reaction:
        values = self._integrals.values(lambda index: blocks[index].densities)
        return self._surface.solved(self._integrals.of_classical + values)

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        found = self._reaction(blocks)
        return Contribution(
            found.energy + self._constant, self._integrals.potentials(found.symmetric)
        )

    def response(self, blocks: Sequence[Block]) -> Response:
        def response(lefts: Sequence[Array]) -> ByBlock:
            values = self._integrals.values(lambda k: blocks[k].density_change(lefts[k]))
            return applied(
                self._integrals.potentials(self._surface.solved(values).symmetric), blocks
            )

        return response

    def position_derivative(self, blocks: Sequence[Block], grid_response: bool) -> Array:
        found, electrons = self._reaction(blocks), self.system.spin.total_density(blocks)
        with_points = private_api.pcm_gradient(self._model, found, electrons)
        owners = private_api.pcm_owners(self._model)
        return with_points + self._integrals.spread(blocks, found.symmetric, owners)
