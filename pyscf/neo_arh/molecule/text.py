"""Text files as people save them. Nothing that is read here is ever evaluated."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

#: A thousand times the largest molecule that an SCF can treat.
MAX_FILE_BYTES = 10_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9.]*,[0-9]+([eEdD][+-]?[0-9]+)?")


class InputError(ValueError):
    """A molecule, a basis or a file that cannot be used; the message names the cause."""


class Line(NamedTuple):
    path: str
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}: {self.text.strip()[:80]!r}")

    def real(self, word: str) -> float:
        """A finite number, with Fortran exponents allowed."""
        word = word.replace("\N{MINUS SIGN}", "-")
        if _DECIMAL_COMMA.fullmatch(word):
            raise self.error(f"{word[:30]} has a decimal comma; write a point")
        value = float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else math.nan
        if not math.isfinite(value):
            raise self.error(f"{word[:30]} is not a finite number")
        return value


def read_lines(path: str) -> Iterator[Line]:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB.")
    # Not `splitlines`, which also breaks at characters that a Latin-1 comment may hold.
    text = _decoded(data, path).rstrip("\x1a")
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        yield Line(path, number, line.replace("\N{ZERO WIDTH NO-BREAK SPACE}", ""))


def _decoded(data: bytes, path: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} begins like {encoding.upper()} text, but is not.") from error
        # Only comments can hold more than ASCII, so the exact code page does not matter.
        return data.decode("latin-1")


def numbers(table: Any) -> list[Any]:
    """Nested lists of numbers, and nothing else."""
    if not isinstance(table, list):
        raise ValueError("its basis holds text where numbers belong")
    return [item if isinstance(item, int | float) else numbers(item) for item in table]
