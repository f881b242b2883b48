import numpy as np
import pytest
from ase import units
from ase.calculators.calculator import SCFError
from ase.md.verlet import VelocityVerlet
from molecules import crystal, in_pcm, plain, quantum

from pyscf import neo_arh as neo
from pyscf import scf
from pyscf.pbc import scf as pbc_scf

HEAVY = "F 0 0 0; D 0.1 0.2 0.95"


@pytest.mark.parametrize(
    "make",
    [
        lambda: in_pcm(neo.CDFT(quantum(HEAVY), "hf")),
        lambda: scf.RHF(plain("F 0 0 0; H 0 0 1.9", unit="Bohr")),
    ],
)
def test_energy_forces_and_dipole_in_ases_units(make):
    mf = make().set(conv_tol=1e-12)
    atoms, solved = neo.to_ase(mf), make().run(conv_tol=1e-12)
    assert atoms.get_potential_energy() == pytest.approx(solved.e_tot * units.Hartree, abs=1e-6)
    assert atoms.get_dipole_moment() / units.Debye == pytest.approx(solved.dip_moment(), abs=1e-4)
    force, energies = atoms.get_forces()[1, 2], []
    for step in (1e-3, -2e-3):
        atoms.positions[1, 2] += step
        energies.append(atoms.get_potential_energy())
    assert force == pytest.approx(np.diff(energies)[0] / 2e-3, abs=5e-4)
    assert mf.mo_coeff is None


def test_dynamics_has_the_isotopes_masses_and_conserves_the_energy():
    atoms = neo.to_ase(neo.CDFT(quantum(HEAVY, basis="sto-3g"), "hf"))
    assert atoms.get_masses() == pytest.approx([18.9984, 2.0141], abs=1e-4)
    steps = VelocityVerlet(atoms, 0.3 * units.fs).irun(10)
    total, potential = np.transpose(
        [(atoms.get_total_energy(), atoms.get_potential_energy()) for _ in steps]
    )
    assert np.ptp(total) < 0.02 * np.ptp(potential)


def test_failures_are_named():
    with pytest.raises(SCFError):
        neo.to_ase(scf.RHF(plain()).set(max_cycle=1)).get_forces()
    atoms = neo.to_ase(scf.RHF(plain()))
    atoms.numbers[0] = 16
    with pytest.raises(ValueError, match="not those of the molecule"):
        atoms.get_forces()
    for mf, cause in [
        (scf.RHF(plain("He 0 0 0; X-H 0 0 1")), "Ghost"),
        (pbc_scf.RHF(crystal()), "cells"),
    ]:
        with pytest.raises(NotImplementedError, match=cause):
            neo.to_ase(mf)
