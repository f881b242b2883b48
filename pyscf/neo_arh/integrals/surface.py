"""The reaction field of a polarisable continuum, from integrals and a solver that are made once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyscf import gto

from ..optim.manifold import Array
from .interaction import Interaction, Piece
from .pairs import Pairs


class Reaction(NamedTuple):
    """The potential at the surface points, the charges there, and their potential matrix.

    `symmetric` is the mean of the `charges` and those of the adjoint equation.
    """

    values: Array
    charges: Array
    symmetric: Array
    matrix: Array


class Surface:
    """Gaussian charges q on a cavity, which solve K q = R v for the solute's potential v."""

    def __init__(self, points: Array, exponents: Array, left: Array, right: Array) -> None:
        self._points = gto.fakemol_for_charges(points, expnt=exponents)
        self._factors, self._right = scipy.linalg.lu_factor(left, check_finite=False), right

    def integrals(self, pairs: Pairs, memory: float, approximate: bool) -> Interaction:
        points = self._points.copy().set(cart=pairs.mol.cart)

        def pieces() -> Iterator[Piece]:
            for columns, values in pairs.three_index(points):
                yield slice(0, len(values)), columns, np.ascontiguousarray(values)

        return Interaction((points.nao, pairs.size), pieces, memory, approximate)

    def reaction(self, integrals: Interaction, pairs: Pairs, dm: Array, nuclear: Array) -> Reaction:
        """To the electrons `dm` and the potential `nuclear`."""
        values = nuclear - integrals.times(pairs.pack(dm))
        charges = scipy.linalg.lu_solve(self._factors, self._right @ values, check_finite=False)
        adjoint = scipy.linalg.lu_solve(self._factors, values, 1, check_finite=False) @ self._right
        symmetric = (charges + adjoint) / 2
        return Reaction(values, charges, symmetric, -pairs.unpack(integrals.behind(symmetric)))
