import copy

import basis_set_exchange
import numpy as np
import pytest
from molecules import SHARED_PROTON, SMALL_NUCLEAR_BASIS, WATER, quantum

from pyscf import gto, scf
from pyscf import neo_arh as neo
from pyscf.neo_arh.molecule.nuclear_basis import PROTONIC_SETS

ISOTOPES = "N 0 0 0; H 1 0 0; D 0 1 0; T2 0 0 1"


def exponents(mol):
    basis = mol.nuc_mol
    return np.array(sorted((basis.bas_angular(k), *basis.bas_exp(k)) for k in range(basis.nbas)))


def atom(symbol="H", **options):
    return quantum(f"{symbol} 0 0 0", spin=1, **options)


@pytest.mark.parametrize("name", [*PROTONIC_SETS, "epc-8s8p8d"])
def test_named_sets_match_the_basis_set_exchange(name):
    shells = basis_set_exchange.get_basis(name)["elements"]["1"]["electron_shells"]
    expected = sorted((s["angular_momentum"][0], float(a)) for s in shells for a in s["exponents"])
    for spelling in (name, name.lower().removeprefix("epc").replace("-", "")):
        assert exponents(atom(nuc_basis=spelling)) == pytest.approx(np.array(expected), rel=1e-5)


@pytest.mark.parametrize("style", ["nwchem", "gaussian94"])
def test_basis_files(style, tmp_path):
    path = tmp_path / "protons.txt"
    path.write_text(basis_set_exchange.get_basis("pb4-f1", fmt=style), "utf-16", newline="\r\n")
    assert exponents(atom("D", nuc_basis=path)) == pytest.approx(
        exponents(atom(nuc_basis="pb4-f1"))
    )


@pytest.mark.parametrize("style", ["nwchem", "gaussian94"])
def test_contracted_and_combined_shells(style, tmp_path):
    path = tmp_path / "lithium.txt"
    path.write_text(basis_set_exchange.get_basis("sto-3g", elements=["Li", "H"], fmt=style))
    ours = atom("Li", quantum_nuc=[0], nuc_basis=path).nuc_mol.intor("int1e_kin")
    assert ours == pytest.approx(gto.M(atom="Li", spin=1).intor("int1e_kin"), abs=1e-5)


def test_selection_of_quantum_nuclei():
    def selected(names, geometry=ISOTOPES):
        return quantum(geometry, quantum_nuc=names).quantum_atoms

    assert selected(None) == selected(["h"]) == selected(np.array([3, 1, 2])) == [1, 2, 3]
    assert selected("D") == [2] and selected(["T", 1]) == [1, 3] and selected([]) == []
    assert selected(None, "O 0 0 0; H 1 0 0; H 0 1 0 Q") == [2]


def test_isotopes_scale_named_sets_but_not_given_shells():
    proton, ratio = exponents(atom(nuc_basis="pb4d")), (3670.48296788 / 1836.15267343) ** 0.5
    assert exponents(atom("D", nuc_basis="pb4d")) == pytest.approx(proton * [1, ratio])
    by_mass = atom(nuc_basis="pb4d", nucprop={1: {"mass": 2.01410178}})
    assert exponents(by_mass) == pytest.approx(proton * [1, ratio])
    assert exponents(atom("T")) == pytest.approx(exponents(atom()))


def test_isotopes_survive_new_geometries_and_copies():
    mol = quantum(
        ISOTOPES,
        basis={"N": "sto-3g", "H": "sto-3g", "D": "6-31g"},
        nuc_basis={"H": "pb4d", 3: "2s"},
    )
    rebuilt = copy.deepcopy(mol.set_geom_(1.1 * mol.atom_coords(), inplace=False)).build()
    for each in (mol, rebuilt):
        assert each.atom_mass_list(True)[1:] == pytest.approx([1.008, 2.0141, 3.01605], abs=1e-4)
        assert (each.nao, each.nuc_mol.nao) == (5 + 1 + 2 + 1, 23 + 23 + 2)


def test_a_very_heavy_nucleus_is_nearly_classical():
    mol = quantum(nuc_basis="pb4-d", nucprop={"H": {"mass": 1e8}})
    assert neo.CDFT(mol, "hf").kernel() == pytest.approx(scf.RHF(mol).kernel(), abs=1e-4)


def test_pyscfs_ways_to_give_atoms():
    for geometry in (
        "O; D 1 0.96; H 1 0.96 2 104",
        [("O", (0, 0, 0)), ["D", 0.96, 0, 0], "H 0 1 0"],
    ):
        mol = neo.Mole(atom=geometry, verbose=0).build()
        assert mol.quantum_atoms == [1, 2] and mol.atom_mass_list()[1] > 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuc_basis": "pb9"}, "Unknown nuclear basis 'pb9'.*PB4-D.*PB6-H.*8s8p8d"),
        ({"nuc_basis": [[0, [-1.0, 1.0]]]}, "positive exponents"),
        ({"nuc_basis": [3]}, "a name, a file, or shells"),
        ({"nuc_basis": {1: "pb4-d"}}, r"nucleus 2 \(H\) has no basis"),
        ({"quantum_nuc": ["O"], "nuc_basis": "pb4-d"}, "O has no basis"),
        ({"quantum_nuc": [3]}, "atom index 3 is not in 0 to 2"),
        ({"quantum_nuc": [-1]}, "atom index -1"),
        ({"quantum_nuc": [True]}, "symbols and atom indices"),
        ({"quantum_nuc": ["D"]}, "no atom 'D'"),
        ({"nuc_spin": "up"}, "high, low, distinguishable"),
        ({"remove_com": True}, "all nuclei"),
        ({"nuc_centers": {1: [2]}}, "ghost atoms"),
        ({"nucprop": {"H": {"mass": -1}}}, "positive"),
        ({"atom": WATER.replace("H 0.05", "H+ 0.05")}, "write D"),
        ({"atom": "O 0 0 0; H 0 0 1; H 0 0 1"}, "Atoms 1 and 2 coincide"),
        ({"atom": "O 0 0 0; H 0 0 1 Q; H 0 1 0", "quantum_nuc": [2]}, "marked Q"),
        ({"atom": SHARED_PROTON, "charge": -1, "quantum_nuc": [3]}, "ghost"),
        ({"atom": "missing.xyz"}, "Cannot read missing.xyz"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(neo.InputError, match=message):
        quantum(**{"nuc_basis": SMALL_NUCLEAR_BASIS} | options)


def test_keys_of_the_basis_table_take_any_case():
    mol = quantum(ISOTOPES, nuc_basis={"h": "1s", "d": "2s", "t2": "4s", "default": "8s"})
    assert mol.nuc_mol.nao == 1 + 2 + 4
