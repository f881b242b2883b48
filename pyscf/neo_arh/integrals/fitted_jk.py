"""Coulomb and exchange matrices for the cheap level.

(ij|kl) is replaced by sum_P B_Pij B_Pkl. B is stored in single precision for the overlapping
pairs alone, and is contracted with the occupied orbitals through NumPy's BLAS. Fock matrices
are summed in double precision, so that the energy stays smooth; responses need not be.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from pyscf import gto

from ..optim.manifold import Array, orthonormal_basis
from .jk import JK, Builds, GetJK
from .pairs import Pairs
from .resources import free_bytes, in_shares, ranges

#: Unpacked slices of B are about this large, to stay in the cache.
_SLICE_BYTES = 8e6
_METRIC_THRESHOLD = 1e-9
_PANELS = 6

#: From a range of P and the unpacked B for it, that range's share of K for each spin.
Exchange = Callable[[slice, Array], Array]


class FittedJK:
    """A `JKSource` on an auxiliary basis."""

    def __init__(self, pairs: Pairs, auxiliary: gto.Mole, builds: Builds, max_memory: float):
        self._pairs, self._auxiliary = pairs, auxiliary
        self._builds, self._max_memory = builds, max_memory
        self._tensors = {0.0: self._tensor(0.0)}
        self._slice_length = _SLICE_BYTES / (8 * pairs.mol.nao**2) + 2

    @staticmethod
    def size_in_bytes(pairs: Pairs, auxiliary: gto.Mole) -> float:
        return 4.0 * pairs.size * auxiliary.nao + 24.0 * auxiliary.nao**2

    def _tensor(self, omega: float) -> Array:
        """B, with a last column of zeros for the pairs that were left out."""
        pairs, auxiliary = self._pairs, self._auxiliary
        with (
            pairs.mol.with_range_coulomb(omega or None),
            auxiliary.with_range_coulomb(omega or None),
        ):
            panels = _whitening_panels(auxiliary.intor("int2c2e", hermi=1))
            tensor = np.zeros((panels[-1][0].stop, pairs.size + 1), dtype=np.float32)

            def whiten(span: slice, slab: Array, share: Sequence[slice]) -> None:
                for columns in share:
                    for rows, panel in panels:
                        tensor[rows, span][:, columns] = panel @ slab[: panel.shape[1], columns]

            for span, slab in pairs.three_index(auxiliary):
                in_shares(partial(whiten, span, slab), ranges(slab.shape[1], 256))
        return tensor

    def for_density(self, occupied: Sequence[Array] | None) -> GetJK:
        def get_jk(mol: Any, dm: Array, *args: Any, **kwargs: Any) -> JK:
            exchange = _density_exchange(dm, occupied)
            return self._contract(dm, lambda omega: exchange, np.float64, *args, **kwargs)

        return get_jk

    def for_changes(self, occupied: Sequence[Array]) -> Callable[[Sequence[Array]], GetJK]:
        rights = [np.ascontiguousarray(c.T, dtype=np.float32) for c in occupied]
        size = 4.0 * self._auxiliary.nao * sum(right.size for right in rights)
        keep = size * len(self._tensors) < 0.7 * free_bytes(self._max_memory)
        halves: dict[tuple[float, int], list[Array]] = {}

        def exchange(lefts: Sequence[Array], omega: float, rows: slice, tensor: Array) -> Array:
            known = halves.get((omega, rows.start)) or [_half(right, tensor) for right in rights]
            if keep:
                halves[omega, rows.start] = known
            products = np.array([_half(a, tensor).T @ b for a, b in zip(lefts, known, strict=True)])
            return products + products.transpose(0, 2, 1)

        def given(lefts: Sequence[Array]) -> GetJK:
            rows = [np.ascontiguousarray(left.T, dtype=np.float32) for left in lefts]
            return lambda mol, dm, *args, **kwargs: self._contract(
                dm, lambda omega: partial(exchange, rows, omega), np.float32, *args, **kwargs
            )

        return given

    def _contract(
        self,
        dm: Array,
        exchange_for: Callable[[float], Exchange],
        precision: Any,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> JK:
        self._builds.fitted += 1
        omega = omega or 0.0
        if omega not in self._tensors:
            self._tensors[omega] = self._tensor(omega)
        tensor, pairs, exchange = self._tensors[omega], self._pairs, exchange_for(omega)
        stack = np.asarray(dm).reshape(-1, *pairs.index.shape)
        weights = np.pad(pairs.pack(stack), ((0, 0), (0, 1))).astype(precision)

        def accumulate(share: Sequence[slice]) -> tuple[Array, Array]:
            vj, vk = np.zeros(weights.shape), np.zeros(stack.shape)
            for rows in share:
                packed = tensor[rows].astype(precision, copy=False)
                if with_j:
                    vj += (weights @ packed.T) @ packed
                if with_k:
                    vk += exchange(rows, packed.take(pairs.index, axis=1, mode="wrap"))
            return vj, vk

        shares = in_shares(accumulate, ranges(len(tensor), self._slice_length))
        vj, vk = (np.sum(matrices, axis=0) for matrices in zip(*shares, strict=True))
        return (
            pairs.unpack(vj[:, :-1]).reshape(np.shape(dm)) if with_j else None,
            vk.reshape(np.shape(dm)) if with_k else None,
        )


def _half(rows: Array, tensor: Array) -> Array:
    """sum_i C_ik B_Pij as a matrix with rows (P, k), given C^T."""
    return (rows @ tensor).reshape(-1, tensor.shape[-1])


def _density_exchange(dm: Array, occupied: Sequence[Array] | None) -> Exchange:
    """Exchange from the orbitals; a guess, which has none, is split into natural orbitals."""
    if occupied is None:
        values, vectors = np.linalg.eigh(np.reshape(dm, (-1, *np.shape(dm)[-2:])))
        occupied = [
            v[:, n > 1e-8] * np.sqrt(n[n > 1e-8]) for n, v in zip(values, vectors, strict=True)
        ]
    factors = [np.ascontiguousarray(orbitals.T) for orbitals in occupied]

    def exchange(rows: slice, tensor: Array) -> Array:
        return np.array([half.T @ half for half in (_half(factor, tensor) for factor in factors)])

    return exchange


def _whitening_panels(metric: Array) -> list[tuple[slice, Array]]:
    """Rows of a W with W metric W^T = 1, in panels that skip the zeros of a triangular W."""
    try:
        factor = np.linalg.cholesky(metric)
        if np.diag(factor).min() ** 2 > _METRIC_THRESHOLD:
            inverse = scipy.linalg.lapack.dtrtri(factor, lower=1)[0]
            panels = ranges(len(metric), len(metric) / _PANELS + 1)
            return [(rows, np.ascontiguousarray(inverse[rows, : rows.stop])) for rows in panels]
    except np.linalg.LinAlgError:
        pass
    whitening = orthonormal_basis(metric, _METRIC_THRESHOLD).T
    return [(slice(0, len(whitening)), np.ascontiguousarray(whitening))]
