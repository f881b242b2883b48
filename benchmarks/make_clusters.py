"""Build the geometries of H11O5+, H13O6+ and H43O21+: an H3O+ core among rigid TIP3P waters.

The cluster grows by one water at a time, and keeps the lowest minimum of several placements. The
results are local minima of a crude model: sound inputs for an SCF, not predictions of structure.
Rounding may lead another machine to other minima, so the benchmarks read the shipped files.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

GEOMETRIES = Path(__file__).parent / "geometries"
SIZES = (5, 6, 21)
PLACEMENTS = 12
SITES_PER_PLACEMENT = 20
MOVES_PER_MOLECULE = 4
OUTER_WATERS = 3
START_DISTANCE = 3.0

# Angstrom, kcal/mol and elementary charges throughout.
COULOMB = 332.0637
# TIP3P: Jorgensen, Chandrasekhar, Madura, Impey and Klein, J. Chem. Phys. 79, 926 (1983).
# Its Lennard-Jones term acts between all oxygens here, that of the core included.
SIGMA, EPSILON = 3.15061, 0.1521
WATER_BOND, WATER_ANGLE = 0.9572, np.radians(104.52)
WATER_CHARGES = (-0.834, 0.417, 0.417)
# Schmitt and Voth, J. Chem. Phys. 111, 9361 (1999).
CORE_CHARGES = (-0.5, 0.5, 0.5, 0.5)


def water_shape():
    across, along = WATER_BOND * np.sin(WATER_ANGLE / 2), WATER_BOND * np.cos(WATER_ANGLE / 2)
    return np.array([[0, 0, 0], [across, 0, along], [-across, 0, along]])


def core_shape():
    """The H3O+ inside H9O4+, since hydrogen bonds stretch the bonds of the bare ion."""
    core = np.loadtxt(GEOMETRIES / "h9o4+.xyz", skiprows=2, usecols=(1, 2, 3))[-4:]
    return core - core[0]


class Model:
    """A pose is a row for each molecule, core first: its oxygen's position, then a quaternion."""

    def __init__(self, molecules):
        waters = molecules - 1
        self.symbols = list("OHHH" + "OHH" * waters)
        self._shape = np.vstack([core_shape(), *[water_shape()] * waters])
        is_oxygen = np.array(self.symbols) == "O"
        self._oxygens, self._owner = np.flatnonzero(is_oxygen), np.cumsum(is_oxygen) - 1
        self._apart = self._owner[:, None] != self._owner
        charges = np.array(CORE_CHARGES + WATER_CHARGES * waters)
        self._coulomb = COULOMB * np.outer(charges, charges) * self._apart
        self._well = 4 * EPSILON * np.outer(is_oxygen, is_oxygen) * self._apart

    def coordinates(self, pose):
        turns = Rotation.from_quat(pose[:, 3:]).as_matrix()[self._owner]
        return pose[self._owner, :3] + np.einsum("aij,aj->ai", turns, self._shape)

    def energy_and_gradient(self, flat_pose):
        pose = flat_pose.reshape(-1, 7)
        atoms = self.coordinates(pose)
        offsets = atoms[:, None] - atoms
        squares = np.where(self._apart, np.einsum("abi,abi->ab", offsets, offsets), 1)
        coulomb, sixth = self._coulomb / np.sqrt(squares), (SIGMA**2 / squares) ** 3
        energy = (coulomb + self._well * sixth * (sixth - 1)).sum() / 2
        slopes = -(coulomb + self._well * sixth * (12 * sixth - 6)) / squares
        by_atom = np.einsum("ab,abi->ai", slopes, offsets)
        arms = atoms - pose[self._owner, :3]
        by_shift = np.add.reduceat(by_atom, self._oxygens)
        by_turn = np.add.reduceat(np.cross(arms, by_atom), self._oxygens)
        return energy, np.hstack([by_shift, by_quaternion(by_turn, pose[:, 3:])]).ravel()

    def relaxed(self, pose):
        found = minimize(
            self.energy_and_gradient, pose.ravel(), jac=True, method="L-BFGS-B", tol=1e-10
        )
        pose = found.x.reshape(-1, 7)
        pose[:, 3:] /= np.linalg.norm(pose[:, 3:], axis=1, keepdims=True)
        return found.fun, pose


def by_quaternion(by_turn, quaternions):
    """From derivatives by turns about the fixed axes to those by quaternions of any length."""
    vector, scalar = quaternions[:, :3], quaternions[:, 3:]
    product = [scalar * by_turn + np.cross(by_turn, vector), -(by_turn * vector).sum(1)[:, None]]
    return 2 * np.hstack(product) / (quaternions**2).sum(1)[:, None]


def with_another_water(pose, random):
    """Of some free sites, the most central is taken; otherwise the cluster grows long arms."""
    oxygens, sites = pose[:, :3], []
    while len(sites) < SITES_PER_PLACEMENT:
        site = random.choice(oxygens) + START_DISTANCE * unit(random.standard_normal(3))
        if np.linalg.norm(oxygens - site, axis=1).min() > 0.99 * START_DISTANCE:
            sites.append(site)
    central = min(sites, key=lambda site: np.linalg.norm(site - oxygens.mean(axis=0)))
    return np.vstack([pose, [*central, *unit(random.standard_normal(4))]])


def unit(vector):
    return vector / np.linalg.norm(vector)


def with_outer_waters_moved(model, energy, pose, random):
    """Growth alone leaves some waters dangling from a single hydrogen bond."""
    for _ in range(MOVES_PER_MOLECULE * len(pose)):
        radii = np.linalg.norm(pose[1:, :3] - pose[:, :3].mean(axis=0), axis=1)
        outer = 1 + random.choice(np.argsort(radii)[-OUTER_WATERS:])
        trial = model.relaxed(with_another_water(np.delete(pose, outer, axis=0), random))
        if trial[0] < energy:
            energy, pose = trial
    return energy, pose


def write(folder, model, pose, seed):
    atoms = model.coordinates(pose)
    lines = [
        str(len(atoms)),
        f"charge=1; H3O+ among rigid TIP3P waters, made by make_clusters.py with seed {seed}",
    ]
    for symbol, position in zip(model.symbols, atoms - atoms.mean(axis=0), strict=True):
        lines.append(symbol + "".join(f"{value:12.6f}" for value in position))
    path = folder / f"h{model.symbols.count('H')}o{len(pose)}+.xyz"
    path.write_text("\n".join(lines) + "\n")
    return path


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--output", type=Path, default=GEOMETRIES)
    args = arguments.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(args.seed)
    pose = np.array([[0, 0, 0, *Rotation.identity().as_quat()]])
    for molecules in range(2, max(SIZES) + 1):
        model = Model(molecules)
        minima = [model.relaxed(with_another_water(pose, random)) for _ in range(PLACEMENTS)]
        energy, pose = min(minima, key=lambda minimum: minimum[0])
        if molecules in SIZES:
            energy, pose = with_outer_waters_moved(model, energy, pose, random)
            print(f"{write(args.output, model, pose, args.seed)}: {energy:.2f} kcal/mol")
