"""Exchange-correlation matrices on the coarse grid of the cheap level.

That grid is small enough to keep the basis functions on it, which turns each build into a few
products through NumPy's BLAS. The functional itself is evaluated by PySCF.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscf.dft import numint

from ..optim.manifold import Array
from .resources import in_shares, ranges

#: The density variables of each kind of functional: value, gradient, kinetic energy density.
VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}
_POINTS_PER_STRIP = 512


class TabulatedNumInt(numint.NumInt):
    """Stands in for `original` on one grid, with one functional and one density per spin."""

    def __init__(self, original: numint.NumInt, grids: Any, kind: str) -> None:
        self.__dict__.update(vars(original))
        self._kind, self._weights = kind, grids.weights
        self._strips = []
        for span in ranges(len(grids.coords), _POINTS_PER_STRIP):
            values = numint.eval_ao(grids.mol, grids.coords[span], deriv=int(kind != "LDA"))
            values = values.reshape(-1, *values.shape[-2:])
            self._strips.append((span, np.ascontiguousarray(values)))

    @staticmethod
    def size_in_bytes(grids: Any, kind: str) -> float:
        return 8.0 * min(VARIABLES[kind], 4) * len(grids.coords) * grids.mol.nao

    def _variables(self, dm: Array) -> Array:
        variables = np.empty((VARIABLES[self._kind], len(self._weights)))

        def fill(share: Sequence[tuple[slice, Array]]) -> None:
            for span, values in share:
                variables[:4, span] = np.einsum("xgi,gi->xg", values, values[0] @ dm)
                if self._kind == "MGGA":
                    variables[4, span] = np.einsum("xgi,xgi->g", values[1:], values[1:] @ dm) / 2

        in_shares(fill, self._strips)
        variables[1:4] *= 2
        return variables

    def _matrix(self, derivatives: Array) -> Array:
        """The potential, given the derivatives of the energy density in the variables."""
        weighted = derivatives * self._weights
        weighted[0] /= 2

        def half(share: Sequence[tuple[slice, Array]]) -> Array:
            total = np.zeros((share[0][1].shape[-1],) * 2)
            for span, values in share:
                total += values[0].T @ np.einsum("xgi,xg->gi", values, weighted[:4, span])
                for slope in values[1:] if self._kind == "MGGA" else ():
                    total += slope.T @ (slope * weighted[4, span, None] / 4)
            return total

        total = np.sum(in_shares(half, self._strips), axis=0)
        return total + total.T

    def nr_rks(self, mol: Any, grids: Any, xc: str, dm: Array, **options: Any) -> Any:
        variables = self._variables(np.asarray(dm))
        energy, derivatives = self.eval_xc_eff(xc, variables, 1, xctype=self._kind, spin=0)[:2]
        electrons = variables[0] * self._weights
        return electrons.sum(), electrons @ energy, self._matrix(derivatives)

    def nr_uks(self, mol: Any, grids: Any, xc: str, dms: Array, **options: Any) -> Any:
        variables = np.array([self._variables(dm) for dm in np.asarray(dms)])
        energy, derivatives = self.eval_xc_eff(xc, variables, 1, xctype=self._kind, spin=1)[:2]
        electrons = variables[:, 0] * self._weights
        matrices = np.array([self._matrix(own) for own in derivatives])
        return electrons.sum(axis=1), electrons.sum(axis=0) @ energy, matrices

    def nr_rks_fxc(self, *args: Any, **options: Any) -> Array:
        change, kernel = args[4], args[9]
        return self._matrix(np.einsum("xyg,yg->xg", kernel, self._variables(change)))

    def nr_uks_fxc(self, *args: Any, **options: Any) -> Array:
        changes, kernel = np.array([self._variables(dm) for dm in args[4]]), args[9]
        return np.array([self._matrix(own) for own in np.einsum("sxtyg,tyg->sxg", kernel, changes)])
