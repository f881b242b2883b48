"""What kind of mean field an object is, and what it has been changed by.

Only what is listed here counts as known. Anything else is the user's own, takes the general way,
and gets a shortcut only where a measurement agrees.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import inf
from typing import Any

from pyscf import dft, scf

from . import private_api

#: The methods behind the two-electron integrals, and those that make an energy of them.
INTEGRALS = ("get_jk", "get_j", "get_k", "get_ovlp")
POTENTIAL = ("get_veff", "get_fock", "energy_elec", "energy_tot", "gen_response", "make_rdm1")
CONSTANTS = ("get_hcore", "energy_nuc", "get_dispersion", "get_gcp")

#: The modules whose versions of the methods that we ask about have been read and tested.
_KNOWN_MODULES = {
    *(f"pyscf.scf.{name}" for name in ("hf", "uhf", "rohf", "hf_symm", "uhf_symm")),
    *(f"pyscf.scf.{name}" for name in ("_response_functions", "dispersion", "gcp")),
    *(f"pyscf.dft.{name}" for name in ("rks", "uks", "roks", "rks_symm", "uks_symm")),
    *(f"pyscf.solvent.{name}" for name in ("_attach_solvent", "pcm", "smd", "ddcosmo", "ddpcm")),
    *(f"pyscf.{name}" for name in ("df.df", "df.df_jk", "dft.numint", "lib.misc")),
    *(f"pyscf.neo_arh.methods.{name}" for name in ("hf", "refusals")),
}


def is_kohn_sham(mf: Any) -> bool:
    return isinstance(mf, scf.hf.KohnShamDFT)


def exchange_shares(mf: Any) -> dict[float, float]:
    """The weight of the exact exchange with each operator erf(omega r) / r, by omega."""
    if not is_kohn_sham(mf):
        return {inf: 1.0}
    omega, far, near = private_api.hybrid_coefficients(mf)
    return {inf: near} | ({abs(omega): far - near} if omega else {})


def is_density_fitted(mf: Any) -> bool:
    return bool(getattr(mf, "with_df", None)) and not getattr(mf, "only_dfj", False)


def has_given_tensor(mf: Any) -> bool:
    """Fitted integrals that PySCF did not make. The converse is not certain."""
    return private_api.fitted_integrals(mf) is not None and mf.with_df.auxmol is None


def has_polarisable_surface(mf: Any) -> bool:
    solvent = getattr(mf, "with_solvent", None)
    is_pcm = type(solvent).__module__ in ("pyscf.solvent.pcm", "pyscf.solvent.smd")
    return is_pcm and not mf.with_solvent.frozen


def has_plain_unbuilt_grids(mf: Any) -> bool:
    """PySCF's own class, which it would not prune by the density either."""
    is_plain = type(mf.grids) is dft.Grids and "build" not in vars(mf.grids)
    return is_plain and mf.grids.coords is None and mf.small_rho_cutoff <= 1e-20


def has_symmetry(mf: Any) -> bool:
    return hasattr(mf, "irrep_nelec")


def own_methods(obj: Any, names: Iterable[str]) -> list[str]:
    """Those of `names` with a version that is not known, however deep beneath known wrappers."""

    def is_known(cls: type, method: Any) -> bool:
        # Unlike `__module__`, these globals are not copied by `functools.wraps`.
        home = getattr(method, "__globals__", {}).get("__name__")
        return {cls.__module__, home} <= _KNOWN_MODULES

    return [
        name
        for name in names
        if name in vars(obj)
        or not all(is_known(c, vars(c)[name]) for c in type(obj).__mro__ if name in vars(c))
    ]


def _is_known_helper(helper: Any) -> bool:
    """Of an integrator, a fitting object or a solvent model."""
    replaced = any(callable(getattr(type(helper), name, None)) for name in vars(helper))
    return type(helper).__module__ in _KNOWN_MODULES and not replaced


def own_integrals(mf: Any) -> list[str]:
    """What makes J and K other than those of the molecule's basis, as far as names tell."""
    own, with_df = own_methods(mf, INTEGRALS), getattr(mf, "with_df", None)
    if with_df and not _is_known_helper(with_df):
        own.append("with_df")
    return own


def own_potential(mf: Any) -> list[str]:
    """The same for all else that depends on the density."""
    own = own_methods(mf, POTENTIAL)
    if hasattr(mf, "with_solvent") and not _is_known_helper(mf.with_solvent):
        own.append("with_solvent")
    return own


def own_functional(mf: Any) -> list[str]:
    is_own = is_kohn_sham(mf) and not (
        _is_known_helper(getattr(mf, private_api.INTEGRATOR)) and private_api.uses_libxc(mf)
    )
    return ["functional"] * is_own


def changes(mf: Any) -> list[str]:
    """All that stands between the energy and one whose derivatives PySCF is known to have."""
    return [*own_integrals(mf), *own_potential(mf), *own_functional(mf)]


def refuse_wrappers(mf: Any) -> None:
    """For quantum nuclei: PySCF's function forms, such as `solvent.PCM(mf)`, go round methods."""
    for name in private_api.wrappers(mf):
        raise NotImplementedError(f"{name} would ignore the quantum nuclei.")


def refuse_unsupported(mf: Any) -> None:
    """Raise for a mean field that is no minimum over real determinants of a molecule."""
    wrappers = private_api.wrappers(mf)
    if hasattr(type(mf.mol), "lattice_vectors"):
        kind = "Periodic mean fields"
    elif "Smearing" in wrappers and mf.sigma:
        kind = "Smeared (fractional) occupations"
    elif "COSX" in wrappers:
        kind = "Seminumerical (COSX) integrals, whose Fock matrix is no exact derivative,"
    elif isinstance(mf, scf.dhf.DHF):
        kind = "Four-component relativistic mean fields"
    elif not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        kind = f"Generalised or complex orbitals ({type(mf).__name__})"
    else:
        return
    raise NotImplementedError(
        f"{kind} are not supported. The solver takes molecular RHF, UHF, ROHF, RKS, UKS and ROKS."
    )
