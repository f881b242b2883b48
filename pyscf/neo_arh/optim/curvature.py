"""The sign of a Hessian's lowest eigenvalue.

The search starts from a random vector. One with the symmetry of the solution never finds a mode
that breaks it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .manifold import Array
from .point import Operator
from .secant import LowRank
from .subspace import Subspace

#: Eigenvalues above minus this are zero modes, not instabilities. PySCF uses the same figure.
ZERO_MODE = 1e-5
#: An upper bound on the chance that `probe_curvature` misses an instability.
MISS_PROBABILITY = 2e-3

SMALLEST_SCALE = 2e-2
#: No mode of an estimate is believed to be softer than this, relative to the diagonal.
_SOFTEST_KNOWN = 0.03
_DIRECTION_RESIDUAL = 0.3
_DIRECTION_REFINEMENTS = 8
_MAX_PRODUCTS = 400
#: The margins of the modes that a probe reports, and of those that it measures if it must.
_SOFT, _WORTH_MEASURING = 0.5, 0.1
_MEASURED_MODES, _SOFT_REFINEMENTS = 3, 2


class Curvature(NamedTuple):
    """The softest direction that a probe met.

    Attributes:
        direction: a unit vector.
        value: the second derivative along it.
        margin: that value relative to the diagonal; negative for an instability.
        settled: false if the search ran out of products before the sign was clear.
        soft: at a minimum, the softer rotations that are known, each after its margin.
        explored, hessian: at a saddle, the rotations tried with their products, and the operator.
    """

    direction: Array
    value: float
    margin: float
    settled: bool = True
    soft: Sequence[tuple[float, Array]] = ()
    explored: Sequence[tuple[Array, Array]] = ()
    hessian: Operator | None = None


def diagonal_scale(diagonal: Array) -> Array:
    """S for which S H S is near the unit matrix. Margins are measured in it."""
    return np.maximum(abs(diagonal), SMALLEST_SCALE) ** -0.5


def probe_curvature(
    hessian: Operator,
    diagonal: Array,
    rng: np.random.Generator,
    known: LowRank | None = None,
) -> Curvature:
    """Find out whether the Hessian has an eigenvalue below -ZERO_MODE.

    Scaling by the diagonal keeps the signs of the eigenvalues and gathers them near one, so
    that Lanczos iterations find an outlier fast. While all Ritz values are positive, the weight
    of the start vector on negative eigenvalues is at most 1 / sum_k p_k(0)^2, with p_k the
    Lanczos polynomials. The search stops when that is too small for a random vector.

    `known` may estimate a symmetric part of low rank that the diagonal lacks, which is then
    scaled away too. A poor estimate costs products, and cannot change the answer.
    """
    size = diagonal.size
    if not size:
        return Curvature(diagonal, np.inf, np.inf)
    scale, explored = diagonal_scale(diagonal), []
    stiffness, modes = _spectrum(known, scale)

    def decoupled(vector: Array) -> Array:
        return vector + ((stiffness**-0.5 - 1) * (modes @ vector)) @ modes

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
    # Of the soft modes that were scaled away, the probe has settled no more than the sign.
    hidden = modes[values[0] * stiffness < _WORTH_MEASURING] if values[0] > 0 else modes[:0]
    found = _measured(hessian, scale, explored, hidden, lambda x: decoupled(decoupled(x)))
    unmeasured = values[0] * stiffness.min(initial=1.0) if values[0] > 0 else 0.0
    margin = min(found.margin, max(unmeasured, _WORTH_MEASURING))
    return found._replace(margin=margin, settled=settled)


def _measured(
    hessian: Operator,
    scale: Array,
    explored: Sequence[tuple[Array, Array]],
    hidden: Array,
    preconditioner: Operator,
) -> Curvature:
    """The softest direction among those `explored`, and the first `hidden` ones."""
    plain = Subspace(lambda x: scale * (hessian(scale * x) + ZERO_MODE * scale * x), scale.size)
    for rotation, image in explored:
        plain.add(rotation / scale, scale * (image + ZERO_MODE * rotation))
    for mode in hidden[:_MEASURED_MODES]:
        plain.add(mode)
    for _ in range(_SOFT_REFINEMENTS if len(hidden) else 0):
        margins, weights = plain.ritz_pairs()
        plain.add(preconditioner(plain.residual(weights[:, 0], margins[0])))
    margins, weights = plain.ritz_pairs()
    rotations = scale * (weights.T @ plain.vectors)
    length = float(np.linalg.norm(rotations[0]))
    found = Curvature(rotations[0] / length, margins[0] / length**2 - ZERO_MODE, margins[0])
    if found.margin < 0:
        return found._replace(explored=explored, hessian=hessian)
    return found._replace(
        soft=[own for own in zip(margins, rotations, strict=True) if own[0] < _SOFT]
    )


def as_low_rank(couplings: Mapping[int, Array], size: int) -> LowRank:
    """From estimates, for a few coordinates, of their Hessian elements with all others."""
    own = list(couplings)
    units, rows = np.zeros((len(own), size)), np.reshape(list(couplings.values()), (len(own), size))
    units[range(len(own)), own], rows[:, own] = 1, 0
    return np.vstack([units, rows]), np.vstack([rows, units])


def _spectrum(known: LowRank | None, scale: Array) -> tuple[Array, Array]:
    """The eigenpairs (rows) of 1 + B within the range of the scaled B, made positive."""
    if known is None or not len(known[0]):
        return np.empty(0), np.empty((0, scale.size))
    left, right = (factor * scale for factor in known)
    basis = np.linalg.qr(left.T)[0]
    small = (left @ basis).T @ (right @ basis)
    values, vectors = np.linalg.eigh(small + small.T)
    values = 1 + values / 2
    # A model that is unstable at a minimum has learned nothing there.
    return np.where(values > 0, np.maximum(values, _SOFTEST_KNOWN), 1.0), (basis @ vectors).T


def _negative_weight(values: Array, vectors: Array, coupling: float) -> float:
    """1 / sum_k p_k(0)^2; the p_k(0) are proportional to the last column of T^-1."""
    column = vectors @ (vectors[-1] / np.maximum(values, 1e-300))
    first = (coupling * column[0]) ** 2
    return float(first / (1 + coupling**2 * (column @ column)))
