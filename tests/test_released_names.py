"""A program written against release 0.1.0, with every name that its manual lists.

It must keep working as it stands: add to it, and change nothing.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pyscf import neo_arh as neo
from pyscf import scf

#: As that release computes them.
ENERGY_HF, ENERGY_CDFT, ENERGY_KS = -98.541941903, -98.540306452, -98.242084901
OPTIONS = {
    "max_cycle": 300,
    "verify_minimum": True,
    "two_level": None,
    "seed": 0,
    "electron_hessian": "arh",
    "nuclear_hessian": "exact",
    "hessian_coupling": True,
    "history_size": 40,
    "trust_radius": None,
    "max_trust_radius": None,
    "local_threshold": 0,
    "min_alpha": 0,
    "davidson_max_cycle": 32,
    "davidson_tol": 0.01,
    "davidson_scale": 0.02,
    "start_vectors": 1,
    "start_noise": 0,
    "published": False,
}


@pytest.fixture(scope="module")
def mol():
    return neo.M(
        atom="F 0 0 0; D 0 0 0.92",
        basis="sto-3g",
        quantum_nuc=["H"],
        nuc_basis="4s3p",
        nuc_spin="high",
        nuc_centers=None,
        remove_com=False,
        nucprop={2: {"mass": 2.5}},
        verbose=0,
    )


def test_solvers_and_results(mol):
    mf = neo.HF(mol, unrestricted=None).set(init_guess="scf", nuc_init_guess="snd")
    assert {name: getattr(mf, name) for name in OPTIONS} == OPTIONS
    energy = mf.run(**OPTIONS).e_tot
    assert energy == pytest.approx(ENERGY_HF, abs=1e-8) and mf.converged
    fresh = neo.HF(mol)
    for solver in (
        *(fresh.arh(published=True), fresh.trah(published=False), fresh.newton()),
        *(fresh.roothaan(), fresh.roothaan(alternating=True), fresh.gdm()),
    ):
        assert solver.kernel() == pytest.approx(energy, abs=1e-7)
    last = mf.history[mf.cycles - 1]
    assert (last.energy, last.accepted, last.exact) == (energy, True, True)
    assert last.gradient_norm < 1e-4 < last.radius and mf.builds.exact > mf.builds.fitted == 0
    assert mf.stability(internal=True, external=True, return_status=True)[2:] == (True, True)
    dense = mf.dense_hessian()
    assert mf.hessian_eigenvalues(nroots=1) == pytest.approx(np.linalg.eigvalsh(dense)[:1])
    assert dense.labels[-1][0] == "nucleus 1"
    steered = mf.steer(seed=0, pairs=10, max_angle=0.1)
    assert mf.kernel(steered, mf.mo_occ) == pytest.approx(energy, abs=1e-8)
    assert mf.mo_coeff.shape == (6, 6) and mf.mo_energy.shape == (6,)
    assert mf.density_fit().kernel() == pytest.approx(energy, abs=1e-3)


def test_nuclei_properties_and_files(mol, tmp_path):
    mf = neo.CDFT(mol, xc="hf", epc=None, unrestricted=None).run(chkfile=str(tmp_path / "a.chk"))
    assert mf.e_tot == pytest.approx(ENERGY_CDFT, abs=1e-8) and isinstance(mol, neo.Mole)
    assert mol.quantum_atoms == [1] and mf.nuc_coeff.shape == (mol.nuc_mol.nao, 1)
    assert mf.nuc_positions() == pytest.approx(mol.atom_coords()[1:])
    assert mf.nuc_energy.shape == (1,) and mf.multipliers.shape == (1, 3)
    assert mf.make_nuc_rdm1(atom=None) == pytest.approx(mf.nuc_coeff @ mf.nuc_coeff.T)
    assert mf.analyze()[1] == pytest.approx(mf.dip_moment())
    assert mf.mulliken_pop()[1].sum() == pytest.approx(0, abs=1e-9)
    forces = mf.Gradients().set(grid_response=True).kernel()
    assert forces == pytest.approx(mf.nuc_grad_method().kernel(), abs=1e-9)
    with ThreadPoolExecutor(1) as executor:
        assert mf.Hessian().set(step=0.005, executor=executor).kernel()[1, 1, 2, 2] > 0
    neo.write_cube(mf, tmp_path / "a.cube", atom=None, orbital=False, resolution=0.3)
    neo.write_molden(mf, tmp_path / "a.molden")
    assert (tmp_path / "a.cube").stat().st_size and (tmp_path / "a.molden").stat().st_size
    assert neo.plot_history([mf], ax=None).lines
    assert neo.load(tmp_path / "a.chk").kernel() == pytest.approx(mf.e_tot, abs=1e-9)
    with pytest.raises(neo.CheckpointError):
        neo.load(tmp_path / "a.cube")
    with pytest.raises(neo.InputError):
        neo.M(atom="H 0 0 0; H 0 0 0")
    correlated = neo.KS(mol, xc="LDA,VWN", epc="17-2", unrestricted=None)
    assert correlated.kernel() == pytest.approx(ENERGY_KS, abs=1e-7)


def test_ordinary_mean_fields(mol):
    mf = scf.UHF(mol).arh().run()
    assert mf.undo_arh().kernel() == pytest.approx(mf.trah().kernel(), abs=1e-8)
    minima = neo.find_minima(mf, starts=2, seed=0, executor=None, centers=None)
    assert minima[0].e_tot == pytest.approx(mf.e_tot, abs=1e-8) and not minima.failures
    assert "as given" in str(minima) or "guess" in str(minima)
