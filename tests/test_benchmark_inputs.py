"""The geometries and cases that the benchmarks ship are complete and chemically sane."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

from pyscf import gto

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
# The benchmarks are scripts that import each other by their bare names.
sys.path.append(str(BENCHMARKS))

import common  # noqa: E402
import easy_cases  # noqa: E402
import hard_cases  # noqa: E402
import make_clusters  # noqa: E402
import reference_energies  # noqa: E402
import speed  # noqa: E402


def oxygens_and_hydrogens(molecules):
    mol = common.water_cluster(f"h{2 * molecules + 1}o{molecules}+")
    atoms, is_oxygen = mol.atom_coords(unit="Angstrom"), np.array(mol.elements) == "O"
    return atoms[is_oxygen], atoms[~is_oxygen]


@pytest.mark.parametrize("molecules", make_clusters.SIZES)
def test_a_cluster_is_one_hydronium_and_waters_without_clashes(molecules):
    oxygens, hydrogens = oxygens_and_hydrogens(molecules)
    distances = cdist(hydrogens, oxygens)
    assert sorted(np.bincount(distances.argmin(axis=1))) == [2] * (molecules - 1) + [3]
    bonds, next_nearest = np.sort(distances)[:, :2].T
    assert bonds.min() > 0.95 and bonds.max() < 1.05
    assert next_nearest.min() > 1.45
    assert pdist(hydrogens).min() > 1.5
    assert pdist(oxygens).min() > 2.45


@pytest.mark.parametrize("molecules", make_clusters.SIZES)
def test_hydrogen_bonds_join_the_whole_cluster(molecules):
    oxygens, hydrogens = oxygens_and_hydrogens(molecules)
    donors, acceptors = np.argsort(cdist(hydrogens, oxygens))[:, :2].T
    back, forth = oxygens[donors] - hydrogens, oxygens[acceptors] - hydrogens
    cosines = (back * forth).sum(1) / np.linalg.norm(back, axis=1) / np.linalg.norm(forth, axis=1)
    bonded = (np.linalg.norm(forth - back, axis=1) < 2.9) & (cosines < np.cos(np.radians(140)))
    network = np.zeros((molecules, molecules))
    network[donors[bonded], acceptors[bonded]] = 1
    assert connected_components(network, directed=False)[0] == 1
    assert network[np.bincount(donors).argmax()].sum() == 3


def test_the_largest_cluster_is_compact():
    oxygens, _ = oxygens_and_hydrogens(max(make_clusters.SIZES))
    assert pdist(oxygens).max() < 10


def test_the_gradient_of_the_cluster_model_is_that_of_its_energy():
    random = np.random.default_rng(0)
    pose, direction = random.standard_normal((2, 3, 7))
    pose[:, :3] = 3 * np.eye(3)
    pose, step = pose.ravel(), 1e-6 * direction.ravel()
    evaluate = make_clusters.Model(3).energy_and_gradient
    change = (evaluate(pose + step)[0] - evaluate(pose - step)[0]) / 2
    assert evaluate(pose)[1] @ step == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize("name", sorted(path.stem for path in BENCHMARKS.glob("geometries/*.xyz")))
def test_a_geometry_states_its_charge_and_source(name):
    count, comment = Path(common.geometry(name)).read_text().splitlines()[:2]
    charge, source = comment.removeprefix("charge=").split("; ")
    assert source
    assert gto.M(atom=common.geometry(name), charge=int(charge), spin=None).natm == int(count)


@pytest.mark.parametrize(
    ("script", "name"),
    [
        pytest.param(script, name, id=name)
        for script in (hard_cases, reference_energies)
        for name in script.CASES
    ],
)
def test_a_case_has_a_source_and_builds_its_molecule(script, name):
    case = script.CASES[name]
    assert case["source"]
    assert script.prepared(case).mol.nao > 0


def test_the_scripts_name_only_inputs_that_exist():
    assert all(Path(common.geometry(job.geometry)).exists() for job in speed.JOBS.values())
    assert set(speed.QUICK_JOBS) <= set(speed.JOBS)
    assert set(easy_cases.QUICK_CASES) <= {name for name, *_ in easy_cases.CASES}
    for script in (hard_cases, reference_energies):
        assert set(script.QUICK_CASES) <= set(script.CASES)


def test_quick_results_are_kept_apart_from_full_ones():
    parse = common.parser("", quick="").parse_args
    assert common.output_folder(parse(["--quick"])) != common.output_folder(parse([]))
