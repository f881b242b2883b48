"""Places to start from, in the search for the lowest minimum."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain, combinations, islice, product
from typing import Any, NamedTuple

import numpy as np

from pyscf import scf
from pyscf.data import elements

from ..optim.manifold import Array
from ..problem.nuclear_guess import nuclear_guess
from .restart import names_checkpoint

#: How many orbitals on each side of the Fermi level take part in steering.
_FRONTIER = 15
_GUESSES = ("minao", "atom", "huckel", "sap")
#: The atomic number before each d or f series, and the number of orbitals in its shell.
_SERIES = ((20, 5), (38, 5), (70, 5), (57, 7), (89, 7))
#: Flips may miss the wanted number of unpaired electrons by this much; the SCF does the rest.
_MISMATCH = 2
_MOST_FLIPS = 10_000


class Start(NamedTuple):
    """One minimisation: `options` are set on the mean field, which then runs from `dm0`."""

    label: str
    dm0: Array | None
    options: dict[str, Any]


def unpaired_electrons(mol: Any, atom: int) -> int:
    """Hund's rule for a metal in whichever of the oxidation states II and III has more."""
    number = elements.charge(mol.atom_symbol(atom))
    for before, orbitals in _SERIES:
        count = number - before
        # The last d element has a closed shell; the f elements are taken as trivalent.
        if orbitals == 5 and 0 < count < 10:
            counts = (count, count - 1) if count < 8 else (count,)
            return max(min(n, 10 - n) for n in counts)
        if orbitals == 7 and 0 < count < 14:
            return min(count, 14 - count)
    return 0


def spin_centers(mol: Any, named: Any) -> dict[int, int]:
    """The unpaired electrons of each open-shell centre: those named, or else the metals."""
    if named is None:
        return {k: n for k in range(mol.natm) if (n := unpaired_electrons(mol, k))}
    centers = {}
    for name in [named] if isinstance(named, str) else named:
        atoms = [
            k for k in range(mol.natm) if name in (k, mol.atom_symbol(k), mol.atom_pure_symbol(k))
        ]
        if not atoms:
            raise ValueError(f"centers: the molecule has no atom {name!r}.")
        for atom in atoms:
            count = (
                named[name] if isinstance(named, Mapping) else unpaired_electrons(mol, atom) or 1
            )
            centers[atom] = int(count)
    return centers


def flip_patterns(centers: Mapping[int, int], spin: int) -> list[tuple[int, ...]]:
    """The sets of centres whose reversal comes closest to `spin` unpaired electrons."""
    total, atoms = sum(centers.values()), sorted(centers)
    sizes = sorted(range(1, len(atoms)), key=lambda n: abs(total * (1 - 2 * n / len(atoms)) - spin))
    subsets = islice(chain.from_iterable(combinations(atoms, n) for n in sizes), _MOST_FLIPS)
    misses = {s: abs(total - 2 * sum(centers[k] for k in s) - spin) for s in subsets}
    least = min([*misses.values(), _MISMATCH])
    # Without a net spin, reversing the others gives the mirror image.
    return [s for s, miss in misses.items() if miss <= least and (spin or atoms[0] in s)]


def flipped(mol: Any, high_spin: Array, atoms: tuple[int, ...]) -> Start:
    spans = mol.aoslice_by_atom()[list(atoms), 2:]
    functions = np.concatenate([np.arange(*span) for span in spans])
    dm = np.array(high_spin)
    dm[:, functions[:, None], functions] = dm[::-1, functions[:, None], functions]
    return Start("flip " + ",".join(map(str, atoms)), dm, {})


def guesses(mf: Any) -> list[Start]:
    """The mean field as it is, then PySCF's other guesses."""
    fresh = {"mo_coeff": None, "mo_occ": None}
    others = [name for name in _GUESSES if mf.mol.nbas and name != mf.init_guess]
    given = Start("as given", None, {})
    if mf.mo_coeff is None and names_checkpoint(mf.init_guess):
        # Read here, because the copies that run have no checkpoint.
        dm = mf.get_init_guess(mf.mol, mf.init_guess)
        nuclei = {name: getattr(dm, name) for name in ("nuc_coeff",) if hasattr(dm, name)}
        given = Start("as given", np.asarray(dm), nuclei)
    return [
        given,
        *(Start(f"guess {name}", None, fresh | {"init_guess": name}) for name in others),
    ]


def localised_nuclei(mf: Any, most: int) -> list[Start]:
    """Guesses with each nucleus of several centres on one of them."""
    nuclei = getattr(mf.mol, "_nuclei", ()) if hasattr(mf, "nuc_coeff") else ()
    if all(len(nucleus.centers) == 1 for nucleus in nuclei):
        return []
    starts = []
    guess = np.asarray(mf.get_init_guess(mf.mol, "minao"))
    with mf._exact_problem() as problem:
        for choice in islice(product(*(range(len(n.centers)) for n in nuclei)), most):
            pairs = zip(nuclei, choice, strict=True)
            atoms = [nucleus.centers[k] for nucleus, k in pairs if len(nucleus.centers) > 1]
            options = {"nuc_coeff": nuclear_guess(problem.nuclei, "snd", choice)}
            starts.append(Start("nuclei on " + ",".join(map(str, atoms)), guess, options))
    return starts


def _spin_sets(mf: Any) -> list[tuple[Array, Array, Array, Array]]:
    """A copy of the orbitals of each spin, with occupations, energies and irreps."""
    count = 2 if isinstance(mf, scf.uhf.UHF) else 1
    mo_occ = np.array(mf.mo_occ).reshape(count, -1)
    irreps = np.reshape(mf.get_orbsym(), mo_occ.shape) if hasattr(mf, "irrep_nelec") else 0 * mo_occ
    mo_coeff = np.array(mf.mo_coeff).reshape(count, -1, mo_occ.shape[1])
    return list(zip(mo_coeff, mo_occ, np.reshape(mf.mo_energy, mo_occ.shape), irreps, strict=True))


def _frontier_pairs(mo_occ: Array, mo_energy: Array) -> list[tuple[int, int]]:
    """Pairs (fuller, emptier) of orbitals near the Fermi level."""
    order = np.lexsort((mo_energy, -mo_occ))
    fermi = np.count_nonzero(mo_occ)
    window = order[max(fermi - _FRONTIER, 0) : fermi + _FRONTIER]
    return [(i, a) for i, a in combinations(window.tolist(), 2) if mo_occ[i] > mo_occ[a]]


def _in_shape_of(mf: Any, coeffs: list[Array]) -> Array:
    return np.reshape(coeffs, np.shape(mf.mo_coeff))


def steered(mf: Any, rng: np.random.Generator, pairs: int, max_angle: float) -> Array:
    """Orbital steering (Vaucher and Reiher): random turns of random pairs of frontier orbitals."""
    sets = _spin_sets(mf)
    for coeff, mo_occ, mo_energy, irreps in sets:
        allowed = [[i, a] for i, a in _frontier_pairs(mo_occ, mo_energy) if irreps[i] == irreps[a]]
        for position in rng.permutation(len(allowed))[:pairs]:
            angle, pair = rng.uniform(-max_angle, max_angle), allowed[position]
            cosine, sine = np.cos(angle), np.sin(angle)
            coeff[:, pair] = coeff[:, pair] @ np.array([[cosine, -sine], [sine, cosine]])
    return _in_shape_of(mf, [coeff for coeff, *_ in sets])


def reoccupied(mf: Any) -> Iterator[tuple[str, Array]]:
    """Orbitals with one occupied and one emptier orbital exchanged, smallest gap first."""
    swaps = [
        (mo_energy[a] - mo_energy[i], spin, i, a)
        for spin, (_, mo_occ, mo_energy, _) in enumerate(_spin_sets(mf))
        for i, a in _frontier_pairs(mo_occ, mo_energy)
    ]
    for _, spin, i, a in sorted(swaps):
        coeffs = [coeff for coeff, *_ in _spin_sets(mf)]
        coeffs[spin][:, [i, a]] = coeffs[spin][:, [a, i]]
        name = ("alpha ", "beta ")[spin] if len(coeffs) == 2 else ""
        yield f"swap {name}{i}->{a}", _in_shape_of(mf, coeffs)
