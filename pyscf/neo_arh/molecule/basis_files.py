"""Nuclear basis sets from NWChem and Gaussian files.

The two formats differ only in their headings: "H S" opens a shell in one; in the other,
"H 0" opens an element and "S 1 1.00" a shell, with its length and a scale factor.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from .text import InputError, Line, read_lines

_MOMENTA = "SPDFGHI"
_IGNORED = re.compile(r"(BASIS\b.*|END|\*{4}|SPHERICAL|CARTESIAN)?")


@dataclass
class _Shell:
    heading: Line
    element: str
    kind: str
    length: int | None = None
    scale: float = 1.0
    rows: list[list[float]] = field(default_factory=list)

    def in_pyscf_form(self) -> list[Any]:
        widths = {len(row) for row in self.rows}
        if not self.rows or self.length not in (None, len(self.rows)):
            raise self.heading.error(f"this shell is followed by {len(self.rows)} primitives")
        if len(widths) > 1 or (self.kind == "SP" and widths != {3}):
            raise self.heading.error("the rows of this shell have wrong or unequal lengths")
        if self.kind == "SP":
            return [[k, *([row[0], row[k + 1]] for row in self.rows)] for k in (0, 1)]
        return [[_MOMENTA.index(self.kind), *self.rows]]


def read_basis(path: str) -> dict[str, list[Any]]:
    """The shells of each element in the file, in PySCF's form."""
    shells: list[_Shell] = []
    element = None
    for line in read_lines(path):
        text = re.split("[#!]", line.text)[0].strip().upper()
        words = text.split()
        if _IGNORED.fullmatch(text):
            continue
        if re.fullmatch(r"-?[A-Z]{1,2}\s+0", text):
            element = words[0].lstrip("-")
        elif re.fullmatch(rf"[A-Z]{{1,2}}\s+(SP|[{_MOMENTA}])", text):
            shells.append(_Shell(line, words[0], words[1]))
        elif element and re.fullmatch(rf"(SP|[{_MOMENTA}])\s+[0-9]{{1,4}}(\s+\S+){{1,2}}", text):
            shells.append(_Shell(line, element, words[0], int(words[1]), line.real(words[2])))
        elif shells and len(words) > 1 and not text[0].isalpha():
            exponent, *coefficients = (line.real(word) for word in words)
            exponent *= shells[-1].scale * shells[-1].scale
            if not 0 < exponent < float("inf"):
                raise line.error("an exponent must be positive")
            shells[-1].rows.append([exponent, *coefficients])
        else:
            raise line.error(
                "this is neither a heading nor a primitive in NWChem or Gaussian format"
            )
    if not shells:
        raise InputError(f"{path} holds no basis functions.")
    by_element: dict[str, list[Any]] = {}
    for shell in shells:
        by_element.setdefault(shell.element.capitalize(), []).extend(shell.in_pyscf_form())
    return by_element
