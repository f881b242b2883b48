"""Coulomb and exchange matrices from the user's own `get_jk`, counted and incremental."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..optim.manifold import Array
from . import private_api

JK = tuple[Any, Any]
GetJK = Callable[..., JK]

_UNCHANGED = 1e-13


@dataclass
class Builds:
    """The electronic J/K builds of a run: on four-index integrals, and on fitted ones."""

    exact: int = 0
    fitted: int = 0


class JKSource(Protocol):
    """Stand-ins for `get_jk`. They are told the factors of the density that they will get."""

    def for_density(self, occupied: Sequence[Array] | None) -> GetJK:
        """For the densities C C^T, one per spin."""

    def for_changes(self, occupied: Sequence[Array]) -> Callable[[Sequence[Array]], GetJK]:
        """For the changes L C^T + C L^T, once the L are known."""


def is_density_fitted(mf: Any) -> bool:
    return bool(getattr(mf, "with_df", None)) and not getattr(mf, "only_dfj", False)


class ExactJK:
    """Builds on the last result where PySCF would: direct, with density screening.

    Doing that here, and not through `get_veff`, keeps the whole J and K in sight.
    """

    def __init__(self, mf: Any, builds: Builds) -> None:
        self._mf, self._get_jk, self._builds = mf, mf.get_jk, builds
        self._last: dict[Any, tuple[Array, JK]] = {}

    def for_density(self, occupied: Sequence[Array] | None) -> GetJK:
        return self._incremental

    def for_changes(self, occupied: Sequence[Array]) -> Callable[[Sequence[Array]], GetJK]:
        return lambda lefts: self._counted

    def _counted(self, *args: Any, **kwargs: Any) -> JK:
        if is_density_fitted(self._mf):
            self._builds.fitted += 1
        else:
            self._builds.exact += 1
        return self._get_jk(*args, **kwargs)

    def _incremental(self, mol: Any, dm: Array, *args: Any, **kwargs: Any) -> JK:
        key = (np.shape(dm), args, tuple(sorted(kwargs.items())))
        if key not in self._last:
            result = self._counted(mol, dm, *args, **kwargs)
        else:
            previous, result = self._last[key]
            change = np.asarray(dm) - previous
            if abs(change).max() < _UNCHANGED:
                return _copies(result)
            if self._mf.direct_scf and private_api.stored_integrals(self._mf) is None:
                vj, vk = self._counted(mol, change, *args, **kwargs)
                result = _plus(result[0], vj), _plus(result[1], vk)
            else:
                result = self._counted(mol, dm, *args, **kwargs)
        self._last[key] = np.array(dm), result
        return _copies(result)


def _plus(matrix: Any, increment: Any) -> Any:
    return None if increment is None else matrix + increment


def _copies(result: JK) -> JK:
    """PySCF scales J and K in place."""
    vj, vk = (None if matrix is None else np.array(matrix) for matrix in result)
    return vj, vk
