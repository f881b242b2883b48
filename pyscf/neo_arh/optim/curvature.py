"""The low end of a Hessian's spectrum: its sign, and its lowest eigenpairs.

Both searches start from random vectors. A vector with the symmetry of the solution never
finds a mode that breaks it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .manifold import Array
from .point import Operator
from .subspace import Subspace

#: Eigenvalues above minus this are zero modes, not instabilities. PySCF uses the same figure.
ZERO_MODE = 1e-5
#: An upper bound on the chance that `probe_curvature` misses an instability.
MISS_PROBABILITY = 2e-3

_SMALLEST_SCALE = 2e-2
#: A scaled coupling of one is an instability, and cannot be undone.
_STRONGEST_COUPLING = 0.8
_DIRECTION_RESIDUAL = 0.3
_DIRECTION_REFINEMENTS = 8
_MAX_PRODUCTS = 400
#: The lowest mode is converged until its eigenvalue has this relative error.
_MODE_ERROR = 1e-3
_MODE_REFINEMENTS = 12
#: A mode with this share of the lowest curvature may lead further down.
_RIVAL = 0.5


class Curvature(NamedTuple):
    """The softest direction that a probe met.

    Attributes:
        direction: a unit vector.
        value: the second derivative along it.
        margin: that value relative to the diagonal; negative for an instability.
        settled: false if the search ran out of products before the sign was clear.
        explored: the rotations that the probe tried, each with its product.
        hessian: for an instability, the operator that has it.
    """

    direction: Array
    value: float
    margin: float
    settled: bool = True
    explored: Sequence[tuple[Array, Array]] = ()
    hessian: Operator | None = None


def diagonal_scale(diagonal: Array) -> Array:
    """S for which S H S is near the unit matrix. Margins are measured in it."""
    return np.maximum(abs(diagonal), _SMALLEST_SCALE) ** -0.5


def probe_curvature(
    hessian: Operator,
    diagonal: Array,
    rng: np.random.Generator,
    couplings: Mapping[int, Array] | None = None,
) -> Curvature:
    """Find out whether the Hessian has an eigenvalue below -ZERO_MODE.

    Scaling by the diagonal keeps the signs of the eigenvalues and gathers them near one, so
    that Lanczos iterations find an outlier fast. While all Ritz values are positive, the weight
    of the start vector on negative eigenvalues is at most 1 / sum_k p_k(0)^2, with p_k the
    Lanczos polynomials. The search stops when that is too small for a random vector.

    `couplings` may estimate, for a few coordinates, their Hessian elements with all others. They
    are scaled away too. A poor estimate costs products, and cannot change the answer.
    """
    size = diagonal.size
    if not size:
        return Curvature(diagonal, np.inf, np.inf)
    scale, explored = diagonal_scale(diagonal), []
    decoupled = _decoupling(couplings, scale) if couplings else lambda x: x

    def product(vector: Array) -> Array:
        rotation = scale * decoupled(vector)
        explored.append((rotation, hessian(rotation)))
        return decoupled(scale * (explored[-1][1] + ZERO_MODE * rotation))

    subspace = Subspace(product, size)
    subspace.add(rng.standard_normal(size))
    refinements, settled = 0, True
    while True:
        values, vectors = subspace.ritz_pairs()
        outside = subspace.remainder(subspace.products[-1])
        coupling = float(np.linalg.norm(outside))
        if values[0] < 0:
            refinements += 1
            sharp = coupling * abs(vectors[-1, 0]) < -_DIRECTION_RESIDUAL * values[0]
            if sharp or refinements > _DIRECTION_REFINEMENTS:
                break
        elif _negative_weight(values, vectors, coupling) < MISS_PROBABILITY**2 / size:
            break
        elif len(subspace) >= _MAX_PRODUCTS:
            settled = False
            break
        if len(subspace) == size or not subspace.add(outside):
            break
    scaled = decoupled(vectors[:, 0] @ subspace.vectors)
    length = float(np.linalg.norm(scale * scaled))
    value, margin = values[0] / length**2 - ZERO_MODE, values[0] / (scaled @ scaled)
    kept = hessian if margin < 0 else None
    return Curvature(scale * scaled / length, value, margin, settled, explored, kept)


def soft_modes(found: Curvature, diagonal: Array, below: float) -> Array:
    """The directions with a margin `below` that a probe has met, as orthonormal scaled rows."""
    scale = diagonal_scale(diagonal)
    subspace = Subspace(lambda vector: vector, diagonal.size)
    for rotation, product in found.explored:
        subspace.add(rotation / scale, scale * (product + ZERO_MODE * rotation))
    margins, vectors = subspace.ritz_pairs()
    return vectors[:, margins < below].T @ subspace.vectors


def deepest_modes(found: Curvature, diagonal: Array) -> list[Curvature]:
    """After a probe has found an instability: the lowest mode, and those about as negative.

    The probe's own direction is a mixture that depends on its random start, and so would be the
    minimum that it leads to.
    """
    if found.hessian is None:
        return [found]
    subspace = Subspace(found.hessian, diagonal.size)
    for rotation, product in found.explored:
        subspace.add(rotation, product)
    for remaining in range(_MODE_REFINEMENTS, -1, -1):
        values, vectors = subspace.ritz_pairs()
        residual = subspace.residual(vectors[:, 0], values[0])
        denominator = np.maximum(diagonal - min(values[0], diagonal.min()), _SMALLEST_SCALE)
        # The error of the eigenvalue, to second order.
        sharp = residual @ (residual / denominator) < -_MODE_ERROR * values[0]
        if sharp or not remaining or not subspace.add(residual / denominator):
            break
    rivals = np.flatnonzero(values <= _RIVAL * values[0])
    modes = vectors[:, rivals].T @ subspace.vectors
    return [Curvature(mode, values[k], found.margin) for k, mode in zip(rivals, modes, strict=True)]


def _decoupling(couplings: Mapping[int, Array], scale: Array) -> Operator:
    """(1 + B)^(-1/2) for the scaled couplings B. Each singular pair of B gives two modes."""
    own = list(couplings)
    block = np.array(list(couplings.values())) * scale * scale[own, None]
    block[:, own] = 0
    inside, strengths, outside = np.linalg.svd(block, full_matrices=False)
    partners = np.zeros_like(outside)
    partners[:, own] = inside.T
    modes = np.vstack([outside + partners, outside - partners]) / np.sqrt(2)
    strengths = np.minimum(strengths, _STRONGEST_COUPLING)
    changes = np.concatenate([1 + strengths, 1 - strengths]) ** -0.5 - 1
    return lambda vector: vector + (changes * (modes @ vector)) @ modes


def _negative_weight(values: Array, vectors: Array, coupling: float) -> float:
    """1 / sum_k p_k(0)^2; the p_k(0) are proportional to the last column of T^-1."""
    column = vectors @ (vectors[-1] / np.maximum(values, 1e-300))
    first = (coupling * column[0]) ** 2
    return float(first / (1 + coupling**2 * (column @ column)))


def lowest_eigenpairs(
    hessian: Operator, diagonal: Array, count: int, rng: np.random.Generator, tolerance: float
) -> tuple[Array, Array]:
    """The `count` lowest eigenvalues and their eigenvectors (rows), by block Davidson."""
    size = diagonal.size
    count = min(count, size)
    if not count:
        return np.empty(0), np.empty((0, size))
    subspace = Subspace(hessian, size)
    # One root more than is wanted keeps a nearly degenerate pair from being taken as one.
    followed = min(count + 1, size)
    damping = diagonal - diagonal.min() + _SMALLEST_SCALE
    while len(subspace) < followed:
        subspace.add(rng.standard_normal(size) / damping)
    # A mode of negative curvature can hide behind many soft, well preconditioned ones.
    subspace.add(probe_curvature(hessian, diagonal, rng).direction)
    while True:
        values, vectors = subspace.ritz_pairs()
        residuals = [subspace.residual(vectors[:, k], values[k]) for k in range(followed)]
        open_roots = [k for k in range(followed) if np.linalg.norm(residuals[k]) > tolerance]
        # A positive preconditioner always descends, and cannot lock on to an inner root.
        denominator = np.maximum(diagonal - min(values[0], diagonal.min()), _SMALLEST_SCALE)
        grown = [
            subspace.add(residuals[k] / denominator) or subspace.add(residuals[k])
            for k in open_roots
        ]
        if not any(grown):
            return values[:count], vectors[:, :count].T @ subspace.vectors
