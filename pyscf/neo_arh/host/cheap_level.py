"""Whether a cheap model of the electronic energy pays, and what it is made of."""

from __future__ import annotations

from enum import Enum, auto
from typing import Any

from pyscf import df, dft, gto
from pyscf.lib import logger

from ..integrals.fitted_jk import FittedJK
from ..integrals.jk import Builds
from ..integrals.pairs import Pairs
from ..integrals.resources import free_bytes
from ..integrals.tabulated_xc import VARIABLES, TabulatedNumInt
from ..molecule.private_api import atoms_with_functions
from . import kinds, private_api
from .kinds import is_density_fitted

#: With fewer functions, a build from integrals in core costs no more than a fitted one.
_SMALL_BASIS = 100
#: The minimum check needs no exact builds to correct it, so there fitting pays from this size.
_SMALL_FOR_CHECK = 70
#: The share of the free memory that the fitted integrals may take.
_MEMORY_SHARE = 0.5
_COARSE_LEVEL = 1


class Use(Enum):
    """What fitted integrals are for in a run."""

    NOTHING = auto()
    CHECK = auto()
    STEPS = auto()


def best_use(mf: Any, forced: bool) -> Use:
    """Ask before the run, after which stored integrals need not be the user's own."""
    use, nao = Use.NOTHING, mf.mol.nao
    if reason := _why_impossible(mf):
        if forced:
            raise ValueError(f"two_level=True cannot be honoured: {reason}.")
    elif forced:
        return Use.STEPS
    elif own := [*kinds.own_integrals(mf), *kinds.own_potential(mf)]:
        reason = f"the energy has its own {', '.join(own)}"
    elif kinds.has_given_tensor(mf):
        reason = "the fitted integrals were given"
    elif private_api.stored_integrals(mf) is not None:
        reason = "the integrals are in core already"
    elif nao < _SMALL_BASIS and (is_density_fitted(mf) or private_api.integrals_fit_in_core(mf)):
        reason = "the system is small"
        if nao >= _SMALL_FOR_CHECK and not is_density_fitted(mf):
            use = Use.CHECK
    else:
        return Use.STEPS
    logger.info(mf, "One level: %s", reason)
    return use


def fitted_jk(mf: Any, pairs: Pairs, builds: Builds, forced: bool) -> FittedJK | None:
    """The cheap J and K, or None if there is no auxiliary basis or no room for them."""
    auxiliary, is_tabulated = _auxiliary_basis(mf)
    size = FittedJK.size_in_bytes(pairs, auxiliary) * _number_of_operators(mf)
    if not (forced or is_tabulated):
        reason = "there is no auxiliary basis for this basis"
    elif not forced and size > _MEMORY_SHARE * free_bytes(mf.max_memory):
        reason = f"the fitted integrals need {size / 1e6:.0f} MB"
    else:
        logger.info(mf, "The cheap level has %d auxiliary functions", auxiliary.nao)
        return FittedJK(pairs, auxiliary, builds, mf.max_memory)
    logger.info(mf, "One level: %s", reason)
    return None


def _why_impossible(mf: Any) -> str | None:
    if kinds.own_methods(mf, ("get_jk", "get_ovlp")) or not mf.mol.nbas or mf.mol.omega:
        return "the integrals are overridden"
    return "only the Coulomb integrals are fitted" if getattr(mf, "only_dfj", False) else None


def _auxiliary_basis(mf: Any) -> tuple[gto.Mole, bool]:
    """The auxiliary basis, and whether it was made for the purpose and not generated."""
    quiet = mf.mol.copy(deep=False)
    quiet.verbose = 0
    if is_density_fitted(mf):
        return df.make_auxmol(quiet, mf.with_df.auxbasis), True
    names = df.make_auxbasis(atoms_with_functions(quiet))
    return df.make_auxmol(quiet, names), all(isinstance(name, str) for name in names.values())


def _number_of_operators(mf: Any) -> int:
    return 2 if kinds.is_kohn_sham(mf) and private_api.range_separation(mf) else 1


def coarse_integration(mf: Any) -> dict[str, Any]:
    """The grids and the integrator that the cheap level puts in the place of the user's."""
    if not kinds.is_kohn_sham(mf):
        return {}

    def grids_of(level: int) -> Any:
        # Built here, or PySCF would prune it and put the result on the object.
        return dft.Grids(mf.mol).set(level=level, verbose=0).build(with_non0tab=True)

    integrator, kind = getattr(mf, private_api.INTEGRATOR), private_api.functional_kind(mf)
    if kind == "MGGA":
        # On another grid, the kernel of a meta-GGA can give a soft mode the wrong sign.
        grids = mf.grids.copy().set(verbose=0)
        grids = grids.build(with_non0tab=True) if grids.coords is None else grids
    else:
        grids = grids_of(min(_COARSE_LEVEL, mf.grids.level))
    settings = {"grids": grids}
    if mf.do_nlc():
        settings["nlcgrids"] = grids_of(0)
    is_usual = not kinds.own_functional(mf) and kind in VARIABLES
    if is_usual and TabulatedNumInt.size_in_bytes(grids, kind) < free_bytes(mf.max_memory) / 3:
        settings[private_api.INTEGRATOR] = TabulatedNumInt(integrator, grids, kind)
    return settings
