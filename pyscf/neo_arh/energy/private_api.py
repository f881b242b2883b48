"""Every use of PySCF's private names, each under tests/test_private_api.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscf import gto
from pyscf.dft.numint import NumInt

from ..optim.manifold import Array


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
    # An empty table comes back with one axis, which the atomic guess cannot index.
    mf.mol._ecpbas = mf.mol._ecpbas.reshape(-1, gto.BAS_SLOTS)


def finalize(mf: Any) -> None:
    mf._finalize()


def has_temporary_chkfile(mf: Any) -> bool:
    """Whether `chkfile` is still the scratch file that PySCF deletes with the object."""
    return getattr(getattr(mf, "_chkfile", None), "name", None) == mf.chkfile


def is_built(mol: Any) -> bool:
    return mol._built


def parsed_input(mol: Any) -> dict[str, Any]:
    """The atoms (Bohr), basis, ECP and pseudopotential of a built molecule, as numbers."""
    return {"atom": mol._atom, "basis": mol._basis, "ecp": mol._ecp, "pseudo": mol._pseudo}


def parsed_input_of_record(record: dict[str, Any]) -> dict[str, Any]:
    """The same from the JSON that `Mole.dumps` writes."""
    return {name: record.get(f"_{name}", {}) for name in ("atom", "basis", "ecp", "pseudo")}


def bare_basis(positions: Array, shells: Sequence[Any], cart: bool) -> gto.Mole:
    """A Mole with `shells[k]` at `positions[k]` and no charges; much faster than `build`."""
    mol = gto.Mole()
    mol.verbose, mol.cart, mol.unit = 0, cart, "Bohr"
    # Centres with the same functions share a label, so that these are normalised once.
    labels = [f"X{shells.index(own)}" for own in shells]
    mol.atom = mol._atom = list(zip(labels, np.asarray(positions, float).tolist(), strict=True))
    mol.basis = mol._basis = dict(zip(labels, shells, strict=True))
    mol._atm, mol._bas, mol._env = gto.make_env(mol._atom, mol._basis, mol._env)
    mol._built = True
    return mol


def bare_shells(mol: gto.Mole) -> list[Any]:
    """The `shells` that `bare_basis` was given."""
    return [mol._basis[label] for label, _ in mol._atom]


def with_charges(basis: gto.Mole, source: gto.Mole, charges: Array) -> gto.Mole:
    """`basis`, followed by the atoms of `source` with the given charges and no functions."""
    joined = gto.conc_mol(basis, source)
    joined._atm[:, gto.CHARGE_OF] = np.concatenate([np.zeros(basis.natm), charges])
    joined._bas = joined._bas[: basis.nbas]
    joined._ecpbas = joined._ecpbas[:0]
    return joined
