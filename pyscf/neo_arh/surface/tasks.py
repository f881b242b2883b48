"""Independent calculations on copies of a mean field, here or on any executor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from typing import Any

from ..energy import private_api

#: What a run changes in place, and so what no two runs may share.
_MUTABLE_PARTS = ("grids", "nlcgrids", "second_grids", "with_df", "with_solvent", "with_x2c")


def detached(mf: Any) -> Any:
    """A copy that can run beside the original, and that writes no checkpoint."""
    new = mf.copy()
    new.mol, new.scf_summary, new.chkfile = mf.mol.copy(), dict(mf.scf_summary), None
    for name in _MUTABLE_PARTS:
        if part := vars(mf).get(name):
            setattr(new, name, part.copy().set(mol=new.mol))
    private_api.restore_scratch(new, private_api.stored_integrals(mf))
    return new


def _run(work: Callable[[Any, Any], Any], mf: Any, integrals: Any, item: Any) -> Any:
    quiet = detached(mf).set(verbose=0)
    quiet.mol.verbose = 0
    # Pickling drops the integrals, which for a model Hamiltonian cannot be made again.
    private_api.restore_scratch(quiet, integrals)
    return work(quiet, item)


def outcomes(
    work: Callable[[Any, Any], Any], mf: Any, items: Sequence[Any], executor: Executor | None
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
