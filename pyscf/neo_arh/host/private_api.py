"""Every use of the private names of PySCF's mean fields, each under a test."""

from __future__ import annotations

import sys
from typing import Any

from pyscf.dft.numint import NumInt

from ..molecule.private_api import mend_after_pickling
from ..optim.manifold import Array

#: The module and the class that each of PySCF's wrappers puts on top of an object.
WRAPPERS = {
    "Solvation": ("pyscf.solvent._attach_solvent", "_Solvation"),
    "QMMM": ("pyscf.qmmm.itrf", "QMMM"),
    "X2C": ("pyscf.x2c.x2c", "_X2C_SCF"),
    "Smearing": ("pyscf.scf.smearing", "_SmearingSCF"),
    "COSX": ("pyscf.sgx.sgx", "_SGXHF"),
    "Newton": ("pyscf.soscf.newton_ah", "_CIAH_SOSCF"),
}


def wrappers(mf: Any) -> list[str]:
    """Those that `mf` has. It cannot have one whose module was never imported."""
    return [
        name
        for name, (module, cls) in WRAPPERS.items()
        if module in sys.modules and isinstance(mf, getattr(sys.modules[module], cls))
    ]


def stored_integrals(mf: Any) -> Array | None:
    """The four-index integrals that `mf` holds in core."""
    return mf._eri


def integrals_fit_in_core(mf: Any) -> bool:
    return bool(mf.mol.incore_anyway or mf._is_mem_enough())


def direct_settings(optimisers: dict[Any, Any], tolerance: float) -> dict[str, Any]:
    """Attributes that make `get_jk` direct, with a screening that is kept in `optimisers`."""
    for optimiser in optimisers.values():
        optimiser.direct_scf_tol = tolerance
    return {"_opt": optimisers, "direct_scf_tol": tolerance, "_is_mem_enough": lambda: False}


def solvent_response(solvent: Any, density: Array) -> Array:
    return solvent._B_dot_x(density)


#: The attribute that holds the numerical integrator of a Kohn-Sham object.
INTEGRATOR = "_numint"


def has_own_functional(mf: Any) -> bool:
    """Whether `define_xc_`, or another library or integrator, has replaced the usual one."""
    return type(mf._numint) is not NumInt or bool(set(vars(mf._numint)) - {"omega"})


def functional_kind(mf: Any) -> str:
    return mf._numint._xc_type(mf.xc)


def range_separation(mf: Any) -> float:
    return mf._numint.rsh_and_hybrid_coeff(mf.xc, mf.mol.spin)[0]


def restore_scratch(mf: Any, integrals: Array | None) -> None:
    """Give back what pickling takes from a mean field."""
    mf._opt, mf._eri = {None: None}, integrals
    mend_after_pickling(mf.mol)


def finalize(mf: Any) -> None:
    mf._finalize()


def has_temporary_chkfile(mf: Any) -> bool:
    """Whether `chkfile` is still the scratch file that PySCF deletes with the object."""
    return getattr(getattr(mf, "_chkfile", None), "name", None) == mf.chkfile
