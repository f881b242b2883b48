"""The electronic energy with its Fock matrices and their response, as a mean field defines them.

Everything comes from `get_veff`, `get_fock`, `energy_tot` and `gen_response`, so that density
fitting, X2C, solvent models and a user's overrides apply.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyscf.scf import _response_functions  # noqa: F401  (attaches `gen_response`)

from ..ensembles.block import Ensemble
from ..integrals.jk import JK, GetJK
from ..optim.manifold import Array, Block, adjoint
from ..optim.point import ByBlock, summed
from ..optim.secant import Form, Part
from . import kinds, private_api
from .exact_jk import ExactJK
from .interface import overridden
from .levels import Kernels

#: From C X for each block to the change of the Fock matrices.
FockResponse = Callable[[Sequence[Array]], ByBlock]

_FINITE_STEP = 1e-4
#: An analytic response is believed if it is this close to the finite difference, relatively.
_AGREEMENT = 1e-5


class Build(NamedTuple):
    """One Fock build.

    Attributes:
        energy: of all the cells that the k-points stand for.
        parts: the two-body potentials by their sources.
        dm, vhf, fock: PySCF's own objects.
        summary: what the build wrote into `scf_summary`.
        unreported: the part of `energy` that PySCF leaves out of `e_tot`.
    """

    energy: float
    potentials: ByBlock
    parts: list[Part]
    dm: Array
    vhf: Any
    fock: Array
    summary: dict[str, Any]
    unreported: float


class Potential:
    """The electrons of a mean field, on the kernels of one level.

    Args:
        electronic: supplies `energy_tot`, `get_fock` and `gen_response` for the electrons alone.
        core: gives the core Hamiltonian, which not every use needs.
    """

    def __init__(
        self,
        mf: Any,
        electronic: Any,
        core: Callable[[], Array],
        overlap: Array,
        kernels: Kernels,
    ) -> None:
        self.spin, self._core, self.overlap = kinds.spin_case(mf), core, overlap
        self._changes = kinds.changes(mf)
        self._form = Form.DEFINITE if kinds.has_definite_integrals(mf) else Form.LINEAR
        self._mf, self._electronic, self._jk = mf, electronic, kernels.jk
        self._settings, self._solvent_settings = kernels.settings, kernels.solvent
        if kinds.is_smeared(mf):
            # Or `energy_tot` would report a free energy with the entropy of another density.
            self._settings = self._settings | {"entropy": None}

    @property
    def coarse_grids(self) -> Any:
        """The grid that stands in for the user's, if one does."""
        return self._settings.get("grids")

    @contextmanager
    def _standing_in(self, get_jk: GetJK, **others: Any) -> Iterator[None]:
        solvent = getattr(self._mf, "with_solvent", None)
        # PySCF adds the solvent's response for excited states only, and wrongly for ROHF.
        in_solvent = {"equilibrium_solvation": False, **self._solvent_settings}
        with (
            overridden(self._mf, get_jk=get_jk, **self._settings, **others),
            overridden(solvent, **in_solvent) if solvent else nullcontext(),
        ):
            yield

    def at_orbitals(self, blocks: Sequence[Block]) -> Build:
        return self.at_density(self.spin.density(blocks), self.spin.occupied_factors(blocks))

    def at_density(self, dm: Array, occupied: Sequence[Array] | None = None) -> Build:
        """At any density, such as a guess that no orbitals give."""
        mf, build = self._mf, self._jk.for_density(occupied)
        hcore = self._core()
        seen: list[JK] = []

        def get_jk(mol: Any = None, dm: Any = None, *args: Any, **kwargs: Any) -> JK:
            seen.append(build(mol, dm, *args, **kwargs))
            return seen[-1]

        solvent = getattr(mf, "with_solvent", None)
        with self._standing_in(get_jk), private_api.with_true_adjoint(solvent):
            vhf = mf.get_veff(mf.mol, dm)
            energy = self.spin.cells * float(np.real(self._electronic.energy_tot(dm, hcore, vhf)))
            fock = self._electronic.get_fock(hcore, self.overlap, vhf, dm)
        stack = np.array([fock.focka, fock.fockb] if self.spin.open_shell else fock)
        is_real = self._electronic is not mf or not isinstance(self._jk, ExactJK)
        if is_real and np.iscomplexobj(stack):
            raise NotImplementedError("A complex Fock matrix takes neither NEO nor two levels.")
        parts = self._parts(stack - hcore, vhf, seen)
        # PySCF puts a frozen solvent's potential into the Fock matrix, and a constant into the
        # energy. Its solution is the minimum of the energy in that fixed potential.
        frozen = getattr(solvent, "frozen", False)
        extra = np.vdot(vhf.v_solvent, self.spin.total(np.asarray(dm))).real if frozen else 0.0
        summary = dict(mf.scf_summary)
        return Build(energy + extra, self.spin.split(stack), parts, dm, vhf, fock, summary, extra)

    def _parts(self, potential: Array, vhf: Any, seen: Sequence[JK]) -> list[Part]:
        """Coulomb and exchange, which are linear, and whatever else there is."""
        spin = self.spin
        # PySCF scales these in place. Whatever they lack is in the remainder.
        pairs: list[JK] = [(getattr(vhf, "vj", None), getattr(vhf, "vk", None)), *seen]
        vj, vk = (next((pair[k] for pair in pairs if pair[k] is not None), 0.0) for k in (0, 1))
        parts, shapes = [], (potential.shape, potential.shape[spin.has_two_densities :])
        if np.shape(vj) in shapes:
            vj = np.asarray(vj)
            sources = [(spin.indices, vj)]
            if vj.shape != shapes[1]:
                own = zip(spin.by_exchange, vj, strict=False)
                sources = list(own) if spin.unrestricted else [(spin.indices, vj[0] + vj[1])]
            for source, matrix in sources:
                potential = potential - matrix
                on_each_spin = spin.split(np.broadcast_to(matrix, potential.shape))
                parts.append(Part("coulomb", self._form, source, on_each_spin))
        if np.shape(vk) == potential.shape:
            potential, exchange = potential + vk / spin.occupancy, spin.split(-vk / spin.occupancy)
            parts += [
                Part(f"exchange {own[0]}", self._form, own, {k: exchange[k] for k in own})
                for own in spin.by_exchange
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
        analytic = self._proven_response(blocks)
        if not triplet:
            return analytic or self._numerical(blocks)
        if analytic is None:
            raise NotImplementedError(
                f"The response of this energy's own {', '.join(self._changes) or 'functional'} to "
                "spin polarisation is not known; analyse the unrestricted mean field instead."
            )
        return self._analytic(blocks, singlet=False)

    def exchange(self, change: Array) -> Array:
        """The exact exchange's response to any real or complex matrices."""
        mf, potential = self._mf, np.zeros_like(change)
        for omega, share in kinds.exchange_shares(mf).items():
            if share:
                operator = {} if omega == np.inf else {"omega": omega}
                potential = potential - share * mf.get_k(mf.mol, change, 0, **operator)
        return potential / self.spin.occupancy

    def imaginary_response(self, blocks: Sequence[Block]) -> FockResponse:
        """To imaginary rotations of real orbitals, which of all known parts only exchange feels."""
        mf, spin = self._mf, self.spin
        if kinds.own_potential(mf) or kinds.is_noncollinear(mf):
            return self._numerical(blocks)
        return lambda lefts: spin.split(
            1j * self.exchange(spin.density_change(blocks, lefts).imag.copy())
        )

    def _proven_response(self, blocks: Sequence[Block]) -> FockResponse | None:
        """PySCF's, if it has one, and if that is known or measured to be the true one."""
        try:
            analytic = self._analytic(blocks)
            if not (self._changes or kinds.is_noncollinear(self._mf)):
                return analytic
            rng = np.random.default_rng(0)
            mixings = [rng.standard_normal((b.nmo, b.nocc * b.coeff.itemsize // 8)) for b in blocks]
            lefts = [b.coeff @ x.view(b.coeff.dtype) for b, x in zip(blocks, mixings, strict=True)]
            claimed = analytic(lefts)
        except (AssertionError, NotImplementedError, TypeError, ValueError, AttributeError):
            # A functional without second derivatives, or an override that takes only densities.
            return None
        measured = self._numerical(blocks)(lefts)
        error = sum(np.linalg.norm(claimed[k] - own) for k, own in measured.items())
        return (
            analytic if error <= _AGREEMENT * sum(map(np.linalg.norm, measured.values())) else None
        )

    def rough_response(self, blocks: Sequence[Block]) -> FockResponse:
        """The same to a few digits, for which one more build of a nonlocal functional is enough."""
        integrator = self._settings.get(private_api.INTEGRATOR)
        if self.coarse_grids is not None or not (integrator and integrator.last_nonlocal):
            return self.response(blocks)
        local, spin = self._analytic(blocks, with_nlc=False), self.spin
        dm, (last_dm, here, where) = spin.total_density(blocks), integrator.last_nonlocal
        if abs(dm - last_dm).max() > 1e-11:
            here = integrator.nr_nlc_vxc(*where, dm)[2]

        def response(lefts: Sequence[Array]) -> ByBlock:
            change = spin.total(spin.density_change(blocks, lefts))
            step = 10 * _FINITE_STEP / max(float(np.linalg.norm(change)), 1e-100)
            slope = (integrator.nr_nlc_vxc(*where, dm + step * change)[2] - here) / step
            return summed([local(lefts), spin.on_blocks(slope)])

        return response

    def _analytic(self, blocks: Sequence[Block], **options: bool) -> FockResponse:
        mf, spin = self._mf, self.spin
        given = self._jk.for_changes(spin.moving_factors(blocks, [b.occupied for b in blocks]))
        if self.coarse_grids is not None:
            # The nonlocal kernel is small and dear. The check measures what is left out.
            options["with_nlc"] = False
        current: list[GetJK] = []

        def get_jk(*args: Any, **kwargs: Any) -> JK:
            return current[0](*args, **kwargs)

        # `second_grids` would make it the response of another energy.
        with self._standing_in(get_jk, second_grids=None, verbose=0):
            potential_of = self._linearised(blocks, options)
        solvent: Any = getattr(mf, "with_solvent", None)
        polarises = solvent is not None and not solvent.frozen and options.get("singlet", True)

        def response(lefts: Sequence[Array]) -> ByBlock:
            change = spin.density_change(blocks, lefts)
            current[:] = [given(spin.moving_factors(blocks, lefts))]
            with self._standing_in(get_jk):
                potential = potential_of(change)
                if polarises:
                    potential = potential + private_api.solvent_response(
                        solvent, spin.total(change)
                    )
            return spin.split(potential)

        return response

    def _linearised(self, blocks: Sequence[Block], options: Any) -> Callable[[Array], Array]:
        """Where PySCF has no `gen_response`, a Hartree-Fock potential is its own."""
        mf, generate = self._mf, getattr(self._electronic, "gen_response", None)
        if not (callable(generate) or kinds.is_kohn_sham(mf) or options):
            return lambda change: np.asarray(mf.get_veff(mf.mol, change))
        if not callable(generate):
            raise NotImplementedError
        # Away from the Gamma point, PySCF's triplet kernel takes no promise of symmetry.
        hermi = int(not ("singlet" in options and kinds.is_periodic(mf)))
        return generate(*self.spin.by_spin(blocks), hermi=hermi, **options)

    def _of_densities(self, blocks: Sequence[Block]) -> FockResponse:
        """Central differences along a straight line."""
        dm = np.asarray(self.spin.density(blocks))

        def response(lefts: Sequence[Array]) -> ByBlock:
            change = self.spin.density_change(blocks, lefts)
            step = _FINITE_STEP / max(float(np.linalg.norm(change @ self.overlap)), 1e-100)
            up, down = (self.at_density(dm + own * change).potentials for own in (step, -step))
            return {k: (up[k] - down[k]) / (2 * step) for k in up}

        return response

    def _numerical(self, blocks: Sequence[Block]) -> FockResponse:
        """Central differences. They move the orbitals, so that the density stays positive."""
        if isinstance(blocks[0], Ensemble):
            return self._of_densities(blocks)
        indices, here = self.spin.indices, self.at_orbitals(blocks).potentials

        def moved(lefts: Sequence[Array], step: float) -> ByBlock:
            shifts = [
                np.pad(lefts[k], ((0, 0), (0, blocks[k].nmo - blocks[k].nocc))) for k in indices
            ]
            at = [replace(blocks[k], coeff=blocks[k].coeff + step * shifts[k]) for k in indices]
            return self.at_orbitals(at).potentials

        def response(lefts: Sequence[Array]) -> ByBlock:
            square = sum(np.vdot(lefts[k], blocks[k].overlap @ lefts[k]).real for k in indices)
            step = _FINITE_STEP / np.sqrt(max(square, 1e-200))
            up, down = moved(lefts, step), moved(lefts, -step)
            changes = {}
            for k in indices:
                # The Hessian needs the slope of F C alone. That is smooth where F is not: a
                # meta-GGA on a density of one orbital sits on the edge of its domain.
                jitter = (up[k] + down[k]) / 2 - here[k]
                half = jitter @ lefts[k] @ adjoint(blocks[k].occupied) @ blocks[k].overlap
                changes[k] = (up[k] - down[k]) / (2 * step) + half + adjoint(half)
            return changes

        return response
