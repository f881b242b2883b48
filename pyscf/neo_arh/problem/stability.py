"""Second derivatives at the orbitals that a mean field holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyscf import lib
from pyscf.lib import logger
from pyscf.scf import stability as pyscf_stability

from ..energy.center_of_mass import CenterOfMass
from ..energy.resources import free_bytes
from ..optim.curvature import Curvature, lowest_eigenpairs, probe_curvature
from ..optim.manifold import Array
from ..optim.point import Point
from .ordinary import Problem

#: A residual of this size leaves an error of its square over the gap to the next eigenvalue.
_RESIDUAL = 2e-5
#: The angle by which orbitals are turned along an instability: far enough to slide on from.
_ANGLE = 0.5


class SecondDerivatives:
    """The exact Hessian of a problem, for the rotations C exp(K)."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rng = problem, np.random.default_rng(problem.mf.seed)
        self._point = problem.exact.evaluate(problem.stored_blocks())
        self._responses = problem.exact.responses(self._point)

    def eigenvalues(self, count: int) -> Array:
        hessian, diagonal = self._point.hessian(self._responses), self._point.diagonal
        return lowest_eigenpairs(hessian, diagonal, count, self._rng, _RESIDUAL)[0]

    def dense(self) -> Array:
        """The Hessian in pairs of canonical orbitals, tagged with a label for each."""
        point = self._point
        if point.multipliers:
            raise NotImplementedError(
                "Constrained rotations are no pairs of orbitals; use hessian_eigenvalues()."
            )
        size = point.diagonal.size
        if 8.0 * size**2 > free_bytes(self._problem.mf.max_memory):
            raise MemoryError(f"A dense Hessian of {size} rotations does not fit in max_memory.")
        plain = Point(point.blocks, point.energy, point.focks)
        hessian = plain.hessian(self._problem.exact.responses(plain))
        matrix = np.empty((size, size))
        for row in range(size):
            matrix[row] = hessian(np.eye(1, size, row)[0])
        labels = [
            (name, int(fuller), int(emptier))
            for name, tangent in zip(self._problem.block_names(), plain.tangents, strict=True)
            for emptier, fuller in tangent.pairs()
        ]
        return lib.tag_array(matrix, labels=labels)

    def internal(self, log: logger.Logger) -> tuple[Any, bool]:
        point, problem = self._point, self._problem
        found = probe_curvature(point.hessian(self._responses), point.diagonal, self._rng)
        if _is_stable(found, "internal", log):
            return problem.mf.mo_coeff, True
        return problem.mo_coeff(point.moved(_ANGLE * found.direction)), False

    def external(self, log: logger.Logger) -> tuple[Any, bool]:
        """Restricted to unrestricted, or, by PySCF's routine, unrestricted to generalised."""
        problem, mf = self._problem, self._problem.mf
        if problem.spin.open_shell or (problem.spin.unrestricted and problem.host is not mf):
            raise NotImplementedError("External stability is not available for these open shells.")
        if problem.spin.unrestricted:
            return pyscf_stability.uhf_external(mf, verbose=log, return_status=True)
        # Opposite rotations of the two spins move no charge, so only exchange responds.
        electrons = Point(self._point.blocks[:1], self._point.energy, self._point.focks[:1])
        responses = [problem.electrons.response(electrons.blocks, triplet=True)]
        responses += [
            term.response(electrons.blocks)
            for term in problem.exact.terms
            if isinstance(term, CenterOfMass)
        ]
        found = probe_curvature(electrons.hessian(responses), electrons.diagonal, self._rng)
        if _is_stable(found, "restricted -> unrestricted", log):
            return (mf.mo_coeff, mf.mo_coeff), True
        turned = [electrons.moved(sign * _ANGLE * found.direction) for sign in (1, -1)]
        return tuple(problem.orbitals.mo_coeff(blocks) for blocks in turned), False


def _is_stable(found: Curvature, kind: str, log: logger.Logger) -> bool:
    if not found.settled:
        raise RuntimeError(f"The {kind} stability is undecided: an eigenvalue is too near zero.")
    stable = bool(found.margin >= 0)
    verdict = "stable" if stable else "unstable"
    log.note("The wavefunction is %s (%s); softest curvature %.3g", verdict, kind, found.value)
    return stable
