"""Coulomb and exchange matrices from the user's own `get_jk`, counted and incremental."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..integrals.jk import JK, Builds, GetJK
from ..optim.manifold import Array
from . import private_api
from .interface import overridden
from .kinds import is_density_fitted, own_integrals

_UNCHANGED = 1e-13
#: Screening thresholds as shares of the energy's tolerance. The gradient errs by a few hundred
#: times the threshold. The error of an increment is kept out of the energy, so it may be larger.
_WHOLE_SHARE, _INCREMENT_SHARE = 3e-3, 5e-2
_GRADIENT_TO_ENERGY = 1e-4
_COARSEST = 1e-8


class ExactJK:
    """Builds on the last result where PySCF would: direct, with density screening.

    Doing that here, and not through `get_veff`, keeps the whole J and K in sight.
    """

    def __init__(self, mf: Any, builds: Builds) -> None:
        self._mf, self._get_jk, self._builds = mf, mf.get_jk, builds
        # Increments need a linear `get_jk`, which the user's own need not be.
        self._is_linear = not own_integrals(mf)
        self._last: dict[Any, tuple[Array, JK]] = {}
        self._screening: float | None = None
        self._optimisers: dict[Any, Any] = {}

    def for_density(self, occupied: Sequence[Array] | None) -> GetJK:
        return self._incremental

    def for_changes(self, occupied: Sequence[Array]) -> Callable[[Sequence[Array]], GetJK]:
        return lambda lefts: partial(self._build, 1.0)

    def _counted(self, *args: Any, **kwargs: Any) -> JK:
        if is_density_fitted(self._mf):
            self._builds.fitted += 1
        else:
            self._builds.exact += 1
        return self._get_jk(*args, **kwargs)

    def sparing(
        self, energy_tolerance: float, gradient_tolerance: float
    ) -> AbstractContextManager[None]:
        """For the two or three builds that correct a cheap level.

        So few are faster direct than in core, and are screened no more finely than the thresholds
        need.
        """
        return self.direct(
            min(energy_tolerance, _GRADIENT_TO_ENERGY * gradient_tolerance, _COARSEST)
        )

    @contextmanager
    def direct(self, screening: float) -> Iterator[None]:
        """Store no new integrals, and screen so coarsely, unless the user has chosen how finely."""
        if self._mf.direct_scf:
            self._screening = 0.0 if "direct_scf_tol" in vars(self._mf) else screening
        try:
            yield
        finally:
            self._screening = None

    def _build(self, share: float, *args: Any, **kwargs: Any) -> JK:
        if self._screening is None:
            return self._counted(*args, **kwargs)
        tolerance = max(self._mf.direct_scf_tol, share * self._screening)
        with overridden(self._mf, **private_api.direct_settings(self._optimisers, tolerance)):
            return self._counted(*args, **kwargs)

    def _incremental(self, mol: Any, dm: Array, *args: Any, **kwargs: Any) -> JK:
        key = (np.shape(dm), args, tuple(sorted(kwargs.items())))
        previous, result = self._last.get(key, (None, (None, None)))
        if previous is not None and abs(dm - previous).max() < _UNCHANGED:
            return _copies(result)
        direct = self._mf.direct_scf and private_api.stored_integrals(self._mf) is None
        if previous is not None and direct and self._is_linear:
            change = np.asarray(dm) - previous
            vj, vk = self._build(_INCREMENT_SHARE, mol, change, *args, **kwargs)
            # Each spin feels the Coulomb potential of both, and the exchange of its own.
            totals = [np.sum(d, axis=0) if d.ndim == 3 else d for d in (previous, change)]
            result = _plus(result[0], vj, *totals), _plus(result[1], vk, previous, change)
        else:
            result = self._build(_WHOLE_SHARE, mol, dm, *args, **kwargs)
        self._last[key] = np.array(dm), result
        return _copies(result)


def _plus(matrix: Any, increment: Any, density: Array, change: Array) -> Any:
    """The potential of `density + change`, from the `matrix` of one and that of the other.

    Screening spoils the symmetry Tr(density increment) = Tr(change matrix), and just that error
    enters the energy in first order. A minute scaling of `matrix` takes it out again.
    """
    if increment is None:
        return None
    size, error = np.sum(density * matrix), np.sum(density * increment - change * matrix)
    return matrix * (1 - error / size if size else 1.0) + increment


def _copies(result: JK) -> JK:
    """PySCF scales J and K in place."""
    vj, vk = (None if matrix is None else np.array(matrix) for matrix in result)
    return vj, vk
