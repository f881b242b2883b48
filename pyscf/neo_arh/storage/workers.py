"""Independent calculations on copies of a mean field, here or on any executor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from typing import Any, TypeVar

from ..host import private_api
from ..host.copies import detached
from ..host.interface import MeanField

Kind = TypeVar("Kind", bound=MeanField)


def _run(work: Callable[[Kind, Any], Any], mf: Kind, integrals: Any, item: Any) -> Any:
    quiet = detached(mf).set(verbose=0)
    quiet.mol.verbose = 0
    # Pickling drops the integrals, which for a model Hamiltonian cannot be made again.
    private_api.restore_scratch(quiet, integrals)
    return work(quiet, item)


def outcomes(
    work: Callable[[Kind, Any], Any], mf: Kind, items: Sequence[Any], executor: Executor | None
) -> Iterator[tuple[int, Any]]:
    """The position of each item with `work(copy of mf, item)` or its exception, as they finish."""
    integrals = private_api.stored_integrals(mf)
    futures: dict[Future[Any], int] = {}
    try:
        for position, item in enumerate(items):
            try:
                if executor is None:
                    yield position, _run(work, mf, integrals, item)
                else:
                    futures[executor.submit(_run, work, mf, integrals, item)] = position
            except Exception as error:
                yield position, error
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        for future in futures:
            future.cancel()
