"""Charges around a molecule: fixed ones, and those on the surface of a polarisable continuum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import erf

from pyscf import gto
from pyscf.df.incore import aux_e2
from pyscf.symm import sph

from ..optim.manifold import Array
from .derivatives import by_center
from .interaction import Interaction, Piece
from .pairs import Pairs
from .resources import ranges

#: The exponent by which PySCF makes a Gaussian a point.
POINT = 1e16
_BATCH_BYTES = 2e7


class Sites(NamedTuple):
    """Normalised Gaussians that may carry charges. They are taken in batches of bounded size."""

    points: Array
    exponents: Array

    def _batches(self, basis: gto.Mole, components: int) -> Iterator[tuple[slice, gto.Mole]]:
        for span in ranges(len(self.points), _BATCH_BYTES / (8 * components * basis.nao**2)):
            clouds = gto.fakemol_for_charges(self.points[span], self.exponents[span])
            yield span, clouds.set(cart=basis.cart)

    def at(self, positions: Array) -> tuple[Array, Array]:
        """The potential of each at some positions, (positions, sites), and its gradient there."""
        offsets, steepness = positions[:, None] - self.points, np.sqrt(self.exponents)
        distances = np.maximum(np.linalg.norm(offsets, axis=2), 1e-6 / steepness)
        values = erf(steepness * distances) / distances
        peaks = 2 * steepness / np.sqrt(np.pi) * np.exp(-self.exponents * distances**2)
        return values, offsets * ((peaks - values) / distances**2)[..., None]

    def matrix(self, basis: gto.Mole, charges: Array) -> Array:
        """Of the potential of these charges."""
        total, pairs = np.zeros((basis.nao, basis.nao)), Pairs(basis)
        for span, clouds in self._batches(basis, 1):
            if (self.exponents[span] >= POINT).all():
                total += (
                    basis.intor("int1e_grids", hermi=1, grids=self.points[span]).T @ charges[span]
                )
            else:
                total += pairs.unpack(aux_e2(basis, clouds, aosym="s2ij") @ charges[span])
        return total

    def integrals(self, pairs: Pairs, memory: float, approximate: bool = False) -> Interaction:
        """(sites, pairs)."""
        points = gto.fakemol_for_charges(*self).set(cart=pairs.mol.cart)

        def pieces() -> Iterator[Piece]:
            for columns, values in pairs.three_index(points):
                yield slice(0, len(values)), columns, np.ascontiguousarray(values)

        return Interaction((points.nao, pairs.size), pieces, memory, approximate)

    def derivatives(self, basis: gto.Mole, density: Array, charges: Array) -> tuple[Array, Array]:
        """Of the repulsion between them and a charge density: on its centres, and on the sites."""
        on_functions, on_sites = np.zeros((3, basis.nao)), np.zeros(self.points.shape)
        for span, clouds in self._batches(basis, 3):
            slopes = aux_e2(basis, clouds, "int3c2e_ip1", comp=3)
            shares = 2 * np.einsum("xijk,ij->xik", slopes, density) * charges[span]
            on_functions -= shares.sum(axis=2)
            on_sites[span] = shares.sum(axis=1).T
        return by_center(basis, on_functions), on_sites


class Reaction(NamedTuple):
    """The potential at the surface points, and the charges there.

    `symmetric` is the mean of the `charges` and those of the adjoint equation.
    """

    values: Array
    charges: Array
    symmetric: Array

    @property
    def energy(self) -> float:
        return 0.5 * float(self.symmetric @ self.values)


class Surface:
    """Gaussian charges q on a cavity, which solve K q = R v for the solute's potential v."""

    def __init__(self, points: Array, exponents: Array, left: Array, right: Array) -> None:
        self.sites = Sites(points, exponents)
        self._factors, self._right = scipy.linalg.lu_factor(left, check_finite=False), right

    def solved(self, values: Array) -> Reaction:
        charges = scipy.linalg.lu_solve(self._factors, self._right @ values, check_finite=False)
        adjoint = scipy.linalg.lu_solve(self._factors, values, 1, check_finite=False) @ self._right
        return Reaction(values, charges, (charges + adjoint) / 2)

    def reaction(
        self, integrals: Interaction, pairs: Pairs, dm: Array, nuclear: Array
    ) -> tuple[Reaction, Array]:
        """To the electrons `dm` and the potential `nuclear`, with its matrix for the electrons."""
        found = self.solved(nuclear - integrals.times(pairs.pack(dm)))
        return found, -pairs.unpack(integrals.behind(found.symmetric))


class Spheres(NamedTuple):
    """ddCOSMO's cavity. The reaction X solves L X = -B v, for the potential v on its `sites`.

    Attributes:
        exposure: (atoms, directions); the sites are the points where it is positive.
        harmonics: (lm, directions), times the weights of the directions.
        screening: (eps - 1) / eps.
    """

    sites: Sites
    radii: Array
    exposure: Array
    harmonics: Array
    matrix: Array
    screening: float

    def projected(self, values: Array) -> Array:
        """-B v, as (atoms, lm)."""
        return -(self.exposure * self.on_spheres(values)) @ self.harmonics.T

    def charges(self, adjoint: Array) -> Array:
        """-B^T S."""
        return -(self.exposure * (adjoint @ self.harmonics))[self.exposure > 0]

    def on_spheres(self, values: Array) -> Array:
        whole = np.zeros(self.exposure.shape)
        whole[self.exposure > 0] = values
        return whole

    def potentials(self, atom: int, offsets: Array) -> Array:
        """(lm, points): of each harmonic of charge on an atom's sphere, at offsets from it."""
        radius, highest = self.radii[atom], round(len(self.harmonics) ** 0.5) - 1
        fading = radius / np.maximum(np.linalg.norm(offsets, axis=1), radius)
        solid = enumerate(sph.multipoles(offsets, highest))
        return np.vstack(
            [
                4 * np.pi / (2 * k + 1) * fading ** (2 * k + 1) / radius ** (k + 1) * own
                for k, own in solid
            ]
        )
