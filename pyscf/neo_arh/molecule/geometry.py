"""PySCF's `atom` input, extended by D, T and the mark Q, and with files read safely."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np

from .symbols import pyscf_label
from .text import InputError
from .xyz import coincident_pair, read_xyz


def translated(atoms: Any) -> tuple[Any, list[int]]:
    """The input as PySCF can read it, and the atoms that are marked quantum."""
    if isinstance(atoms, str) and (os.path.isfile(atoms) or atoms.lower().endswith(".xyz")):
        found = read_xyz(atoms)
        marked = [index for index, atom in enumerate(found) if atom.quantum]
        return [(atom.symbol, atom.position) for atom in found], marked
    entries = re.split("[;\n]", atoms) if isinstance(atoms, str) else atoms
    result: list[Any] = []
    marked = []
    for entry in entries:
        if not isinstance(entry, str):
            result.append([pyscf_label(entry[0]), *entry[1:]])
        elif (words := entry.replace(",", " ").split()) and not words[0].startswith("#"):
            if words[-1].upper() == "Q":
                marked.append(len(result))
                words.pop()
            result.append(" ".join([pyscf_label(words[0]), *words[1:]]))
    return "\n".join(result) if isinstance(atoms, str) else result, marked


def check_positions(atoms: list[tuple[str, list[float]]]) -> None:
    for index, (_, position) in enumerate(atoms):
        if not np.isfinite(position).all():
            raise InputError(f"Atom {index} has a coordinate that is not a finite number.")
    if pair := coincident_pair([atom[0] for atom in atoms], [atom[1] for atom in atoms]):
        raise InputError(f"Atoms {pair[0]} and {pair[1]} coincide.")
