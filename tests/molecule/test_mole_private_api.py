"""What molecule/private_api.py assumes of PySCF."""

import pytest
from molecules import plain

from pyscf import gto
from pyscf.neo_arh.molecule import private_api


def test_bare_basis_and_charges_give_pyscfs_integrals():
    mol = plain()
    parsed = private_api.parsed_input(mol)
    shells = [parsed["basis"][symbol] for symbol, _ in parsed["atom"]]
    bare = private_api.bare_basis(mol.atom_coords(), shells, cart=False)
    assert private_api.bare_shells(bare) == shells
    assert private_api.is_built(bare) and not private_api.is_built(gto.Mole())
    charged = private_api.with_charges(bare, mol, mol.atom_charges())
    assert charged.intor("int1e_nuc") == pytest.approx(mol.intor("int1e_nuc"))
