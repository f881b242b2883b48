"""Whether a cheap model of the electronic energy pays, and what it is made of."""

from __future__ import annotations

from typing import Any

from pyscf import df, dft, gto, scf
from pyscf.lib import logger

from ..energy import private_api
from ..energy.coarse_xc import VARIABLES, TabulatedNumInt
from ..energy.electrons import has_known_potential
from ..energy.exact_jk import Builds, is_density_fitted
from ..energy.fitted_jk import FittedJK
from ..energy.pairs import Pairs
from ..energy.resources import free_bytes

#: With fewer functions, a build from integrals in core costs no more than a fitted one.
_SMALL_BASIS = 100
#: The minimum check needs no exact builds to correct it, so there fitting pays from this size.
_SMALL_FOR_CHECK = 70
#: The share of the free memory that the fitted integrals may take.
_MEMORY_SHARE = 0.5
_STOCK_INTEGRALS = ("pyscf.scf.hf", "pyscf.scf.uhf", "pyscf.df.df_jk")
_COARSE_LEVEL = 1


def wants_two_levels(mf: Any, host: Any) -> bool:
    """Whether the steps should be taken on fitted integrals, if those can be had."""
    reason = _why_impossible(mf, host)
    if reason and mf.two_level:
        raise ValueError(f"two_level=True cannot be honoured: {reason}.")
    if not (reason or mf.two_level):
        reason = _why_needless(mf)
    if reason:
        logger.info(mf, "One level: %s", reason)
    return not reason


def wants_fitted_check(mf: Any, host: Any) -> bool:
    """Whether a system that is too small for two levels should still be checked on the cheap one.

    Ask before the run, after which stored integrals need not be the user's own.
    """
    has_integrals = is_density_fitted(mf) or private_api.stored_integrals(mf) is not None
    medium = _SMALL_FOR_CHECK <= mf.mol.nao < _SMALL_BASIS
    return medium and not has_integrals and not _why_impossible(mf, host)


def fitted_jk(mf: Any, pairs: Pairs, builds: Builds) -> FittedJK | None:
    """The cheap J and K, or None if there is no auxiliary basis or no room for them."""
    auxiliary, is_tabulated = _auxiliary_basis(mf)
    size = FittedJK.size_in_bytes(pairs, auxiliary) * _number_of_operators(mf)
    if not (mf.two_level or is_tabulated):
        reason = "there is no auxiliary basis for this basis"
    elif not mf.two_level and size > _MEMORY_SHARE * free_bytes(mf.max_memory):
        reason = f"the fitted integrals need {size / 1e6:.0f} MB"
    else:
        logger.info(mf, "The cheap level has %d auxiliary functions", auxiliary.nao)
        return FittedJK(pairs, auxiliary, builds, mf.max_memory)
    logger.info(mf, "One level: %s", reason)
    return None


def _why_impossible(mf: Any, host: Any) -> str | None:
    stock = "get_jk" not in vars(mf) and mf.get_jk.__module__ in _STOCK_INTEGRALS
    if not stock or "get_ovlp" in vars(mf) or not mf.mol.nbas or mf.mol.omega:
        return "the integrals are overridden"
    if not has_known_potential(mf, host) or getattr(mf, "only_dfj", False):
        return "the potential is not PySCF's usual one"
    return None


def _why_needless(mf: Any) -> str | None:
    if private_api.stored_integrals(mf) is not None:
        return "the integrals are in core already"
    cheap_builds = is_density_fitted(mf) or private_api.integrals_fit_in_core(mf)
    return "the system is small" if mf.mol.nao < _SMALL_BASIS and cheap_builds else None


def _auxiliary_basis(mf: Any) -> tuple[gto.Mole, bool]:
    """The auxiliary basis, and whether it was made for the purpose and not generated."""
    quiet = mf.mol.copy(deep=False)
    quiet.verbose = 0
    if is_density_fitted(mf):
        return df.make_auxmol(quiet, mf.with_df.auxbasis), True
    names = df.make_auxbasis(quiet)
    return df.make_auxmol(quiet, names), all(isinstance(name, str) for name in names.values())


def _number_of_operators(mf: Any) -> int:
    is_dft = isinstance(mf, scf.hf.KohnShamDFT)
    return 2 if is_dft and private_api.range_separation(mf) else 1


def coarse_integration(mf: Any) -> dict[str, Any]:
    """The grids and the integrator that the cheap level puts in the place of the user's."""
    if not isinstance(mf, scf.hf.KohnShamDFT):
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
    settings = {"grids": grids, "second_grids": None}
    if mf.do_nlc():
        settings["nlcgrids"] = grids_of(0)
    is_usual = type(integrator) is dft.numint.NumInt and kind in VARIABLES
    if is_usual and TabulatedNumInt.size_in_bytes(grids, kind) < free_bytes(mf.max_memory) / 3:
        settings[private_api.INTEGRATOR] = TabulatedNumInt(integrator, grids, kind)
    return settings
