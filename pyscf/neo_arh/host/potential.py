"""The electronic energy with its Fock matrices and their response, as a mean field defines them.

Everything comes from `get_veff`, `get_fock`, `energy_tot` and `gen_response`, so that density
fitting, X2C, solvent models and a user's overrides apply.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyscf import lib
from pyscf.scf import _response_functions  # noqa: F401  (attaches `gen_response`)

from ..integrals.jk import JK, GetJK, JKSource
from ..optim.manifold import Array, Block
from ..optim.point import ByBlock
from ..optim.secant import Form, Part
from . import kinds, private_api
from .interface import overridden
from .spin import SpinCase

#: From C X for each block to the change of the Fock matrices.
FockResponse = Callable[[Sequence[Array]], ByBlock]

_FINITE_STEP = 1e-4


class Build(NamedTuple):
    """One Fock build.

    Attributes:
        parts: the two-body potentials by their sources.
        dm, vhf, fock: PySCF's own objects.
        summary: what the build wrote into `scf_summary`.
    """

    energy: float
    potentials: ByBlock
    parts: list[Part]
    dm: Array
    vhf: Any
    fock: Array
    summary: dict[str, Any]


class Potential:
    """The electrons of a mean field, on one source of J and K.

    Args:
        electronic: supplies `energy_tot`, `get_fock` and `gen_response` for the electrons alone.
        core: gives the core Hamiltonian, which not every use needs.
        settings: attributes that `mf` has during a build, such as a coarse grid.
    """

    def __init__(
        self,
        mf: Any,
        electronic: Any,
        core: Callable[[], Array],
        overlap: Array,
        jk: JKSource,
        **settings: Any,
    ) -> None:
        self.spin, self._core, self.overlap = SpinCase(mf), core, overlap
        self._mf, self._electronic, self._jk, self._settings = mf, electronic, jk, settings

    @property
    def coarse_grids(self) -> Any:
        """The grid that stands in for the user's, if one does."""
        return self._settings.get("grids")

    def at_orbitals(self, blocks: Sequence[Block]) -> Build:
        occupied = self.spin.factors(blocks, [block.occupied for block in blocks])
        return self.at_density(self.spin.density(blocks), occupied)

    def at_density(self, dm: Array, occupied: Sequence[Array] | None = None) -> Build:
        """At any density, such as a guess that no orbitals give."""
        mf, build = self._mf, self._jk.for_density(occupied)
        hcore = self._core()
        seen: list[JK] = []

        def get_jk(mol: Any = None, dm: Any = None, *args: Any, **kwargs: Any) -> JK:
            seen.append(build(mol, dm, *args, **kwargs))
            return seen[-1]

        with overridden(mf, get_jk=get_jk, **self._settings):
            vhf = mf.get_veff(mf.mol, dm)
            energy = float(self._electronic.energy_tot(dm, hcore, vhf))
            fock = self._electronic.get_fock(hcore, self.overlap, vhf, dm)
        stack = np.array([fock.focka, fock.fockb] if self.spin.open_shell else fock)
        if np.iscomplexobj(stack):
            raise NotImplementedError("The Fock matrix is complex; only real ones are supported.")
        parts = self._parts(stack - hcore, vhf, seen)
        return Build(energy, self.spin.split(stack), parts, dm, vhf, fock, dict(mf.scf_summary))

    def _parts(self, potential: Array, vhf: Any, seen: Sequence[JK]) -> list[Part]:
        """Coulomb and exchange, which are linear and definite, and whatever else there is."""
        spin = self.spin
        vj, vk = (vhf.vj, vhf.vk) if hasattr(vhf, "vj") else (*seen, (None, None))[0]
        parts = []
        if vj is not None:
            vj = np.asarray(vj)
            by_source = spin.unrestricted and vj.ndim == 3
            coulomb = vj.sum(axis=0) if vj.ndim == 3 else vj
            potential = potential - coulomb
            sources = [((0,), vj[0]), ((1,), vj[1])] if by_source else [(spin.indices, coulomb)]
            parts += [
                Part("coulomb", Form.DEFINITE, source, spin.on_blocks(matrix))
                for source, matrix in sources
            ]
        if vk is not None and np.shape(vk) == potential.shape:
            exchange = vk * (-0.5 if spin.closed_shell else -1.0)
            potential = potential - exchange
            parts += [
                Part(f"exchange {index}", Form.DEFINITE, (index,), {index: matrix})
                for index, matrix in spin.split(exchange).items()
            ]
        return [*parts, Part("remainder", Form.NONLINEAR, spin.indices, spin.split(potential))]

    def restore(self, build: Build) -> None:
        """Undo what later evaluations, rejected or approximate, wrote into the mean field."""
        self._mf.scf_summary.update(build.summary)
        if hasattr(build.vhf, "v_solvent"):
            solvent = self._mf.with_solvent
            solvent.e, solvent.v = build.vhf.e_solvent, build.vhf.v_solvent

    def response(self, blocks: Sequence[Block], triplet: bool = False) -> FockResponse:
        """With `triplet`, for opposite rotations of the two spins of a closed shell."""
        spin = self.spin
        analytic = triplet or kinds.has_known_potential(self._mf, self._electronic)
        respond = self._analytic(blocks, triplet) if analytic else self._numerical(blocks)

        def response(lefts: Sequence[Array]) -> ByBlock:
            change = spin.joined([blocks[k].density_change(lefts[k]) for k in spin.indices])
            return spin.split(respond(change, spin.factors(blocks, lefts)))

        return response

    def _analytic(self, blocks: Sequence[Block], triplet: bool) -> Callable[..., Array]:
        mf, spin = self._mf, self.spin
        given = self._jk.for_changes(spin.factors(blocks, [block.occupied for block in blocks]))
        current: list[GetJK] = []
        settings = {"get_jk": lambda *args, **kwargs: current[0](*args, **kwargs), **self._settings}
        options = {"singlet": False} if triplet else {}
        with overridden(mf, **settings):
            potential_of = self._electronic.gen_response(*spin.by_spin(blocks), hermi=1, **options)
        # PySCF adds the solvent's response for excited states only, and wrongly for ROHF.
        solvent: Any = getattr(mf, "with_solvent", None)

        def respond(change: Array, lefts: Sequence[Array]) -> Array:
            current[:] = [given(lefts)]
            with overridden(mf, **settings):
                if solvent is None:
                    return potential_of(change)
                with lib.temporary_env(solvent, equilibrium_solvation=False):
                    potential = potential_of(change)
            if triplet or solvent.frozen:
                return potential
            return potential + private_api.solvent_response(solvent, spin.total(change))

        return respond

    def _numerical(self, blocks: Sequence[Block]) -> Callable[..., Array]:
        """Central differences, for a potential that `gen_response` knows nothing of."""
        density = np.asarray(self.spin.density(blocks))

        def fock(at: Array) -> Array:
            potentials = self.at_density(at).potentials
            return self.spin.joined([potentials[index] for index in self.spin.indices])

        def respond(change: Array, lefts: Sequence[Array]) -> Array:
            step = _FINITE_STEP / max(float(np.linalg.norm(change)), 1e-300)
            return (fock(density + step * change) - fock(density - step * change)) / (2 * step)

        return respond
