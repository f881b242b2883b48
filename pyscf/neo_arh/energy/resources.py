"""Memory and threads.

NumPy's OpenBLAS threads and PySCF's OpenMP threads both spin while they wait, and so slow
each other down. During a run OpenBLAS is therefore held at one thread, and the large
contractions are spread over Python threads, which sleep when idle.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found below)

from pyscf import lib

Item = TypeVar("Item")
Result = TypeVar("Result")

_LINKED_TO_BLAS = ("numpy.linalg._umath_linalg", "scipy.linalg._fblas")
_SYMBOLS = [f"{p}openblas_{{}}_num_threads{s}" for p in ("scipy_", "") for s in ("64_", "")]


def free_bytes(max_memory: float) -> float:
    """What is left of PySCF's `max_memory`, which is in MB."""
    return max(max_memory - lib.current_memory()[0], 0.0) * 1e6


@cache
def blas_controls() -> list[tuple[Any, Any]]:
    """The (get, set) thread functions of each OpenBLAS behind NumPy and SciPy."""
    controls = []
    for name in _LINKED_TO_BLAS:
        try:
            library = ctypes.CDLL(sys.modules[name].__file__)
        except (KeyError, OSError):
            continue
        controls += [
            (getattr(library, symbol.format("get")), getattr(library, symbol.format("set")))
            for symbol in _SYMBOLS
            if hasattr(library, symbol.format("set"))
        ][:1]
    return controls


class _SerialBlas:
    """Counts its holders, so that runs may nest or overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._saved: list[int] = []
        self.holders = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self.holders:
                self._saved = [get() for get, _ in blas_controls()]
                for _, set_threads in blas_controls():
                    set_threads(1)
            self.holders += 1
        try:
            yield
        finally:
            with self._lock:
                self.holders -= 1
                if not self.holders:
                    for (_, set_threads), count in zip(blas_controls(), self._saved, strict=True):
                        set_threads(count)


serial_blas = _SerialBlas()


def worker_count() -> int:
    """As many as PySCF may use; one where the BLAS brings threads of its own."""
    return lib.num_threads() if serial_blas.holders and blas_controls() else 1


def in_shares(work: Callable[[Sequence[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """Deal `items` out to the workers, and return what `work` makes of each share."""
    count = min(worker_count(), len(items))
    if count <= 1:
        return [work(items)]
    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(work, items[k::count]) for k in range(1, count)]
        return [work(items[::count]), *(future.result() for future in others)]


def ranges(length: int, size: float) -> list[slice]:
    step = max(int(size), 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
