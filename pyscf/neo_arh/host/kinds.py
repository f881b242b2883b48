"""What kind of mean field an object is, and what it has been changed by."""

from __future__ import annotations

from typing import Any

from pyscf import scf

from . import private_api

#: Where the potentials are defined whose response `gen_response` knows.
_KNOWN_POTENTIALS = (
    *(f"pyscf.scf.{name}" for name in ("hf", "uhf", "rohf")),
    *(f"pyscf.dft.{name}" for name in ("rks", "uks", "roks")),
    "pyscf.solvent._attach_solvent",
)
_STOCK_INTEGRALS = ("pyscf.scf.hf", "pyscf.scf.uhf", "pyscf.df.df_jk")


def is_kohn_sham(mf: Any) -> bool:
    return isinstance(mf, scf.hf.KohnShamDFT)


def is_density_fitted(mf: Any) -> bool:
    return bool(getattr(mf, "with_df", None)) and not getattr(mf, "only_dfj", False)


def has_symmetry(mf: Any) -> bool:
    return hasattr(mf, "irrep_nelec")


def has_known_potential(mf: Any, electronic: Any) -> bool:
    methods = (mf.get_veff, electronic.get_fock)
    return all(getattr(method, "__module__", "") in _KNOWN_POTENTIALS for method in methods)


def has_stock_integrals(mf: Any) -> bool:
    stock = "get_jk" not in vars(mf) and mf.get_jk.__module__ in _STOCK_INTEGRALS
    return stock and "get_ovlp" not in vars(mf) and bool(mf.mol.nbas) and not mf.mol.omega


def is_overridden(mf: Any, name: str) -> bool:
    return name in vars(mf) or not getattr(mf, name).__module__.startswith("pyscf.")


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
