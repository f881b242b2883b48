"""Every use of the private names of PySCF's mean fields, each under a test."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pyscf import lib
from pyscf.dft import libxc
from pyscf.soscf import newton_ah

from ..integrals.surface import POINT, Reaction, Sites, Spheres, Surface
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
    return wrappers_of(type(mf))


def wrappers_of(kind: type) -> list[str]:
    return [
        name
        for name, (module, cls) in WRAPPERS.items()
        if module in sys.modules and issubclass(kind, getattr(sys.modules[module], cls))
    ]


def stored_integrals(mf: Any) -> Array | None:
    """The four-index integrals that `mf` holds in core."""
    return mf._eri


def fitted_integrals(mf: Any) -> Any:
    """The tensor that `with_df` holds, or the name of its file."""
    stored = getattr(getattr(mf, "with_df", None), "__dict__", {}).get("_cderi")
    return getattr(stored, "name", stored)


def saves_fitted_integrals(mf: Any) -> bool:
    return mf.with_df._cderi_to_save is not None


def set_fitted_integrals(mf: Any, integrals: Any) -> None:
    if integrals is not None:
        mf.with_df._cderi = integrals


def settle_cosx(mf: Any) -> None:
    """Ready for a build on the final grid, which PySCF's loop would switch to on its way."""
    fitting = mf.with_df
    mf._nsteps_direct, mf._in_scf = 0, False
    if fitting.grids is None or fitting.grids_level_i != fitting.grids_level_f:
        fitting.build(level=fitting.grids_level_f)


def settle_dirac(mf: Any) -> None:
    """PySCF's loop begins without the integrals of the small components."""
    mf._coulomb_level = "SSSS" if mf.with_ssss else "SSLL"


def is_maximum_overlap(get_occ: Any) -> bool:
    home = getattr(get_occ, "__globals__", {}).get("__name__")
    return home == "pyscf.scf.addons" and get_occ.__qualname__ == "mom_occ_.<locals>.get_occ"


def maximum_overlap_target(get_occ: Any) -> tuple[list[Array], Array]:
    """The occupied orbitals of each spin, and the occupations, that `mom_occ` was given."""
    given = inspect.getclosurevars(get_occ).nonlocals
    pattern = np.asarray(given["setocc"], float)
    if "occorb" in given:
        return [given["occorb"][:, pattern > 0]], pattern
    return [given["coef_occ_a"], given["coef_occ_b"]], pattern


def integrals_fit_in_core(mf: Any) -> bool:
    return bool(mf.mol.incore_anyway or mf._is_mem_enough())


def direct_settings(optimisers: dict[Any, Any], tolerance: float) -> dict[str, Any]:
    """Attributes that make `get_jk` direct, with a screening that is kept in `optimisers`."""
    for optimiser in optimisers.values():
        optimiser.direct_scf_tol = tolerance
    return {"_opt": optimisers, "direct_scf_tol": tolerance, "_is_mem_enough": lambda: False}


def solvent_response(solvent: Any, density: Array) -> Array:
    with with_true_adjoint(solvent):
        return solvent._B_dot_x(density)


def pcm_surface(solvent: Any) -> Surface:
    if not solvent._intermediates:
        solvent.build()
    points, exponents = solvent.surface["grid_coords"], solvent.surface["charge_exp"] ** 2
    return Surface(points, exponents, *(solvent._intermediates[name] for name in "KR"))


def pcm_methods(
    solvent: Any, react: Callable[[Array, Any], tuple[Reaction, Array]]
) -> dict[str, Any]:
    """Attributes that make a PCM use `react`, given a density and the potential of the nuclei."""

    def get_vind(dms: Array) -> tuple[float, Array]:
        dm = np.reshape(dms, (-1, *np.shape(dms)[-2:])).sum(axis=0)
        found, matrix = react(dm, solvent.v_grids_n)
        _keep(solvent, found, None)
        return found.energy, matrix

    return {"_get_vind": get_vind, "_B_dot_x": lambda change: react(change, 0.0)[1]}


def _keep(solvent: Any, found: Reaction, dm: Array | None) -> None:
    """PySCF's gradients solve for the charges again unless they find those of their `dm`."""
    own = {"q": found.charges, "q_sym": found.symmetric, "v_grids": found.values, "dm": dm}
    solvent._intermediates |= own


def pcm_gradient(solvent: Any, found: Reaction, dm: Array) -> Array:
    """PySCF's for these surface charges: of the cavity, the electrons `dm` and point nuclei."""
    _keep(solvent, found, dm)
    try:
        return solvent.grad(dm)
    finally:
        _keep(solvent, found, None)


def pcm_owners(solvent: Any) -> Array:
    """The atom that each point of the surface moves with."""
    sizes = np.diff(solvent.surface["gslice_by_atom"]).ravel()
    return np.repeat(np.arange(len(sizes)), sizes)


def ddcosmo_spheres(solvent: Any) -> Spheres:
    from pyscf.solvent.ddcosmo import make_grids_one_sphere

    if not solvent._intermediates or solvent.grids.coords is None:
        solvent.build()
    radii, exposure, harmonics, matrix = map(
        solvent._intermediates.get, ("r_vdw", "ui", "ylm_1sph", "Lmat")
    )
    directions, weights = make_grids_one_sphere(solvent.lebedev_order)
    points = (solvent.mol.atom_coords()[:, None] + radii[:, None, None] * directions)[exposure > 0]
    sites, screening = (
        Sites(points, np.full(len(points), POINT)),
        1 - 1 / solvent.eps if solvent.eps > 0 else 1.0,
    )
    return Spheres(sites, radii, exposure, harmonics * weights, matrix, screening)


def ddcosmo_gradient(
    solvent: Any, dm: Array, direct: Array, adjoint: Array, screening: float, by_exposure: Array
) -> Array:
    """PySCF's for these solutions, which hold `screening` / 2: of the cavity, the electrons `dm`
    and point nuclei; and of a further energy with the slope `by_exposure`.
    """
    from pyscf.solvent.ddcosmo import make_fi
    from pyscf.solvent.grad import ddcosmo_grad as slopes

    if solvent.mol.cart:
        raise NotImplementedError("PySCF has no ddCOSMO forces with cart=True; use PCM.")
    radii, exposure, harmonics, matrix, moments = map(
        solvent._intermediates.get, ("r_vdw", "ui", "ylm_1sph", "Lmat", "cached_pol")
    )
    of_matrix = slopes.make_L1(solvent, radii, harmonics, make_fi(solvent, radii))
    return (
        slopes.make_e_psi1(solvent, dm, radii, exposure, harmonics, moments, direct, matrix)
        + np.tensordot(slopes.make_phi1(solvent, dm, radii, exposure, harmonics), adjoint)
        - np.tensordot(np.tensordot(of_matrix, direct), adjoint) * (screening and 2 / screening)
        - np.tensordot(slopes.make_fi1(solvent, radii), by_exposure)
    )


def with_true_adjoint(solvent: Any) -> AbstractContextManager[None]:
    """ddPCM solves L X = M phi, but takes its potential from the adjoint of L alone.

    That is not the derivative of its energy. With M^-1 L in the place of L, it is.
    """
    if getattr(solvent, "method", None) != "ddPCM":
        return nullcontext()
    if not solvent._intermediates or solvent.grids.coords is None:
        solvent.build()
    old = solvent._intermediates
    unit = np.eye(len(old["Lmat"]))
    merged = np.linalg.solve(old["A_inf"], old["A_diele"] @ old["Lmat"])
    new = old | {"Lmat": merged, "A_inf": unit, "A_diele": unit}
    return lib.temporary_env(solvent, _intermediates=new)


#: The attribute that holds the numerical integrator of a Kohn-Sham object.
INTEGRATOR = "_numint"


def uses_libxc(mf: Any) -> bool:
    return mf._numint.libxc is libxc


def functional_kind(mf: Any) -> str:
    return mf._numint._xc_type(mf.xc)


def hybrid_coefficients(mf: Any) -> tuple[float, float, float]:
    """The range-separation parameter, and the shares of exact exchange far away and nearby."""
    return mf._numint.rsh_and_hybrid_coeff(mf.xc, mf.mol.spin)


#: The methods that decide which combinations of the basis functions may be orbitals.
EIGENSOLVERS = ("eig", "_eigh")


def without_newton(mf: Any) -> Any:
    """`scf.newton(mf)` puts PySCF's solver on top of ours."""
    return newton_ah._CIAH_SOSCF.undo_soscf(mf) if "Newton" in wrappers(mf) else mf


def newton_settings() -> dict[str, Any]:
    """The tuning attributes of PySCF's `.newton()`, with their defaults."""
    return {name: getattr(newton_ah._CIAH_SOSCF, name) for name in newton_ah._CIAH_SOSCF._keys}


def restore_scratch(mf: Any, integrals: Array | None) -> None:
    """Give back what pickling takes from a mean field."""
    mf._opt, mf._eri = {None: None}, integrals
    mend_after_pickling(mf.mol)


def finalize(mf: Any) -> None:
    mf._finalize()


def has_temporary_chkfile(mf: Any) -> bool:
    """Whether `chkfile` is still the scratch file that PySCF deletes with the object."""
    return getattr(getattr(mf, "_chkfile", None), "name", None) == mf.chkfile
