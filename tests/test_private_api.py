"""What energy/private_api.py assumes of PySCF."""

import numpy as np
import pytest
from molecules import plain

from pyscf import dft, gto, scf
from pyscf.neo_arh.energy import private_api


def test_integrals_in_core():
    mf = scf.RHF(plain())
    assert private_api.stored_integrals(mf) is None and private_api.integrals_fit_in_core(mf)
    assert private_api.stored_integrals(mf.run()).size == 91 * 92 // 2
    private_api.restore_scratch(mf.set(max_memory=1), None)
    assert not private_api.integrals_fit_in_core(mf) and mf.run().converged


def test_direct_settings_reach_the_screening():
    mf, optimisers = scf.RHF(plain()), {}
    dm = mf.get_init_guess()
    fine, rough = (
        mf.set(**private_api.direct_settings(optimisers, tolerance)).get_k(dm=dm)
        for tolerance in (1e-13, 1e-2)
    )
    assert private_api.stored_integrals(mf) is None and 1e-6 < abs(fine - rough).max() < 0.1


def test_solvent_response_is_the_change_of_the_potential():
    mf = scf.RHF(plain()).PCM().run()
    solvent, dm = mf.with_solvent, np.asarray(mf.make_rdm1())
    change = solvent.kernel(1.1 * dm)[1] - solvent.kernel(dm)[1]
    assert private_api.solvent_response(solvent, 0.1 * dm) == pytest.approx(change, abs=1e-10)


def test_range_separation_and_temporary_checkpoint():
    mf = dft.RKS(plain(), xc="cam-b3lyp")
    assert private_api.range_separation(mf) == pytest.approx(0.33)
    assert private_api.functional_kind(mf) == "GGA"
    assert isinstance(getattr(mf, private_api.INTEGRATOR), dft.numint.NumInt)
    assert private_api.has_temporary_chkfile(mf)
    assert not private_api.has_temporary_chkfile(mf.set(chkfile="kept.chk"))


def test_bare_basis_and_charges_give_pyscfs_integrals():
    mol = plain()
    parsed = private_api.parsed_input(mol)
    shells = [parsed["basis"][symbol] for symbol, _ in parsed["atom"]]
    bare = private_api.bare_basis(mol.atom_coords(), shells, cart=False)
    assert private_api.bare_shells(bare) == shells
    assert private_api.is_built(bare) and not private_api.is_built(gto.Mole())
    charged = private_api.with_charges(bare, mol, mol.atom_charges())
    assert charged.intor("int1e_nuc") == pytest.approx(mol.intor("int1e_nuc"))
