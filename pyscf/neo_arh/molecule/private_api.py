"""Every use of the private names of PySCF's `Mole`, each under a test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscf import gto

from ..optim.manifold import Array


def is_built(mol: gto.Mole) -> bool:
    return mol._built


def parsed_input(mol: gto.Mole) -> dict[str, Any]:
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


def mend_after_pickling(mol: gto.Mole) -> None:
    # An empty table comes back with one axis, which the atomic guess cannot index.
    mol._ecpbas = mol._ecpbas.reshape(-1, gto.BAS_SLOTS)
