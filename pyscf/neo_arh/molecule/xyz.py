"""XYZ and extended XYZ files, with a trailing Q to mark a quantum nucleus."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import scipy.spatial

from pyscf.data import elements

from .symbols import pyscf_label
from .text import InputError, Line, read_lines

#: Atoms closer than this, in the unit of their coordinates, are taken to be a mistake.
COINCIDENT = 1e-4
_FARTHEST = 1e9
_ELEMENTS = {symbol.upper() for symbol in elements.ELEMENTS[1:]} | {"D", "T"}
_SYMBOL = re.compile(r"((?:GHOST|X)[-_:]?)?([A-Z]{1,2})([0-9@^_+#]*)")
_COUNT = re.compile(r"[0-9]{1,18}")


class Atom(NamedTuple):
    symbol: str
    position: tuple[float, ...]
    quantum: bool


def read_xyz(path: str) -> list[Atom]:
    lines = list(read_lines(path))
    first = next((line for line in lines if line.text.strip()), None)
    if first is None:
        raise InputError(f"{path} is empty.")
    if not _COUNT.fullmatch(first.text.strip()):
        raise first.error("an XYZ file begins with the number of atoms")
    count = int(first.text)
    rows = [line for line in lines[first.number + 1 :] if line.text.strip()]
    for row in rows:
        if _COUNT.fullmatch(row.text.strip()):
            raise row.error("a second frame begins here; keep only one")
    if len(rows) != count or not count:
        raise first.error(
            f"the atom count is {count}, but {len(rows)} lines follow the comment line"
        )
    columns = _columns(lines[first.number])
    atoms = [_atom(row, *columns) for row in rows]
    if pair := coincident_pair([a.symbol for a in atoms], [a.position for a in atoms]):
        raise rows[pair[1]].error(f"this atom coincides with that on line {rows[pair[0]].number}")
    return atoms


def coincident_pair(
    symbols: Sequence[str], positions: Sequence[Sequence[float]]
) -> tuple[int, int] | None:
    """Two real atoms at the same place, if there are any. Ghost atoms may sit anywhere."""
    real = [k for k, symbol in enumerate(symbols) if not elements.is_ghost_atom(symbol)]
    seen: dict[tuple[float, ...], int] = {}
    for atom in real:
        # Exact repeats first: many of them would make the tree below slow.
        if (earlier := seen.setdefault(tuple(positions[atom]), atom)) != atom:
            return earlier, atom
    if len(real) < 2:
        return None
    distances, neighbours = scipy.spatial.KDTree(list(seen)).query(list(seen), k=2)
    closest = int(distances[:, 1].argmin())
    if distances[closest, 1] > COINCIDENT:
        return None
    return real[min(neighbours[closest])], real[max(neighbours[closest])]


def _columns(comment: Line) -> tuple[int, int]:
    """The columns of the symbol and of x, which extended XYZ may move."""
    found = re.search(r"Properties\s*=\s*\"?((?:\w+:[SRIL]:[0-9]{1,3}:?)+)", comment.text, re.I)
    if not found:
        return 0, 1
    starts, column = {}, 0
    for name, width in re.findall(r"(\w+):[SRIL]:([0-9]+)", found[1], re.I):
        starts[name.lower()] = column
        column += int(width)
    if "pos" not in starts or not {"species", "z"} & set(starts):
        raise comment.error("Properties names no species or no pos column")
    return starts.get("species", starts.get("z", 0)), starts["pos"]


def _atom(line: Line, symbol_column: int, x_column: int) -> Atom:
    words = line.text.split()
    if len(words) < max(symbol_column + 1, x_column + 3):
        raise line.error("expected a symbol and three coordinates, separated by spaces")
    position = tuple(line.real(word) for word in words[x_column : x_column + 3])
    if max(map(abs, position)) > _FARTHEST:
        raise line.error(f"a coordinate is beyond {_FARTHEST:g}")
    return Atom(_symbol(line, words[symbol_column].upper()), position, words[-1].upper() == "Q")


def _symbol(line: Line, word: str) -> str:
    if _COUNT.fullmatch(word) and 0 < int(word) < len(elements.ELEMENTS):
        return elements.ELEMENTS[int(word)]
    found = _SYMBOL.fullmatch(word)
    if word.rstrip("0123456789") in _ELEMENTS:
        return pyscf_label(word.capitalize())
    if not found or found[2] not in _ELEMENTS or (found[1] and found[2] in "DT"):
        raise line.error(f"{word[:30]} is not an element")
    try:
        return ("X-" if found[1] else "") + pyscf_label(found[2].capitalize() + found[3])
    except InputError as error:
        raise line.error(str(error).rstrip(".")) from None
