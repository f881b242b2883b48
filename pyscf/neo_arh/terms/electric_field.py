"""All particles in a uniform electric field F: minus F times the dipole about the origin."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..energy.clouds import clouds
from ..energy.term import Contribution, NuclearTerm, Switch, trace
from ..integrals import derivatives
from ..molecule.mole import classical_charges
from ..optim.manifold import Array, Block
from ..optim.point import ByBlock, summed


class ElectricField(NuclearTerm):
    name = "electric_field"
    label = "electric field"
    switch = Switch("efield", example=(0.004, -0.01, 0.02))

    @cached_property
    def _field(self) -> Array:
        given = self.system.switches["efield"]
        try:
            field = np.asarray(given)
        except ValueError:
            field = np.empty(0)
        if field.shape != (3,) or field.dtype.kind not in "fi" or not np.isfinite(field).all():
            raise ValueError(
                f"efield is {given!r}; it must be three real numbers, in atomic units."
            )
        return field

    @cached_property
    def _potentials(self) -> ByBlock:
        potentials = []
        for cloud in clouds(self.system):
            with cloud.basis.with_common_origin((0, 0, 0)):
                positions = cloud.basis.intor_symmetric("int1e_r")
            potentials.append(cloud.feeling(-np.tensordot(self._field, positions, 1)))
        return summed(potentials)

    def evaluate(self, blocks: Sequence[Block]) -> Contribution:
        mol = self.system.mol
        classical = -classical_charges(mol) @ mol.atom_coords() @ self._field
        return Contribution(classical + trace(self._potentials, blocks), self._potentials)

    def position_derivative(self, blocks: Sequence[Block], grid_response: bool) -> Array:
        gradient = -np.outer(classical_charges(self.system.mol), self._field).astype(float)
        for cloud in clouds(self.system):
            basis = cloud.basis
            with basis.with_common_origin((0, 0, 0)):
                # This integral differentiates its second function.
                slopes = basis.intor("int1e_irp").reshape(3, 3, basis.nao, basis.nao)
            matrices = -np.einsum("f,fxji->xij", self._field, slopes)
            np.add.at(
                gradient,
                list(cloud.centers),
                derivatives.one_body(basis, matrices, cloud.of(blocks)),
            )
        return gradient
