"""Second derivatives at the orbitals that a mean field holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyscf import lib
from pyscf.lib import logger

from ..energy.system import System
from ..host.view import Host
from ..integrals.jk import Builds
from ..optim.curvature import Curvature, probe_curvature
from ..optim.eigenpairs import lowest_eigenpairs
from ..optim.manifold import Array
from ..optim.point import Point
from ..shapes.spin import spin_diagonal
from .problem import Problem

#: A residual of this size leaves an error of its square over the gap to the next eigenvalue.
_RESIDUAL = 2e-5
#: The angle by which orbitals are turned along an instability: far enough to slide on from.
_ANGLE = 0.5


class SecondDerivatives:
    """The exact Hessian of a problem, for the rotations C exp(K)."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed, self._rng = problem, seed, np.random.default_rng(seed)
        self._point = problem.exact.evaluate(problem.system.stored_blocks())
        self._responses = problem.exact.responses(self._point)

    def eigenvalues(self, count: int) -> Array:
        point = self._point
        hessian = point.confined(point.hessian(self._responses))
        return lowest_eigenpairs(hessian, point.diagonal, count, self._rng, _RESIDUAL)[0]

    def dense(self) -> Array:
        """The Hessian in pairs of canonical orbitals, tagged with a label for each."""
        point = self._point
        if point.multipliers or self._problem.host.is_smeared:
            raise NotImplementedError(
                "With constraints or smearing, the coordinates are no pairs of orbitals; use "
                "hessian_eigenvalues()."
            )
        size = point.diagonal.size
        if 8.0 * size**2 > self._problem.host.free_bytes():
            raise MemoryError(f"A dense Hessian of {size} rotations does not fit in max_memory.")
        plain = Point(point.blocks, point.energy, point.focks)
        hessian = plain.hessian(self._problem.exact.responses(plain))
        matrix = np.empty((size, size))
        for row in range(size):
            matrix[row] = hessian(np.eye(1, size, row)[0])
        names = self._problem.system.block_names()
        labels = [
            (name, int(fuller), int(emptier))
            for name, tangent in zip(names, plain.tangents, strict=True)
            for emptier, fuller in tangent.pairs()
        ]
        return lib.tag_array(matrix, labels=labels)

    def internal(self, log: logger.Logger, kind: str = "internal") -> tuple[Any, bool]:
        point, problem = self._point, self._problem
        found = probe_curvature(point.hessian(self._responses), point.diagonal, self._rng)
        if _is_stable(found, kind, log):
            return problem.host.mf.mo_coeff, True
        return problem.system.mo_coeff(point.moved(_ANGLE * found.direction)), False

    def external(self, log: logger.Logger) -> tuple[Any, bool]:
        """To the next wider spin case, and if there is no way down there, to complex orbitals."""
        host, spin = self._problem.host, self._problem.host.spin
        if host.is_smeared:
            raise NotImplementedError("External stability is not available with smearing.")
        mo_coeff, stable = host.mf.mo_coeff, True
        if spin.closed_shell:
            mo_coeff, stable = self._to_unrestricted(log)
        elif spin.unrestricted:
            mo_coeff, stable = host.noncollinear_stability(log) or self._to_generalised(log)
        if stable and host.takes_complex:
            turned = self._of(host.as_complex())._imaginary(log)
            if turned is not None:
                return _widened(turned, host), False
        return mo_coeff, stable

    def _of(self, host: Host) -> SecondDerivatives:
        return SecondDerivatives(Problem(System(host), Builds(), False, False), self._seed)

    def _to_generalised(self, log: logger.Logger) -> tuple[Any, bool]:
        return self._of(self._problem.host.as_generalised()).internal(
            log, "unrestricted -> generalised"
        )

    def _to_unrestricted(self, log: logger.Logger) -> tuple[Any, bool]:
        host, point, count = self._problem.host, self._point, self._problem.host.spin.cells
        electrons = Point(point.blocks[:count], point.energy, point.focks[:count])
        answers = (term.triplet_response(electrons.blocks) for term in self._problem.exact.terms)
        responses = [response for response in answers if response]
        found = probe_curvature(electrons.hessian(responses), electrons.diagonal, self._rng)
        if _is_stable(found, "restricted -> unrestricted", log):
            return (host.mf.mo_coeff, host.mf.mo_coeff), True
        turned = [electrons.moved(sign * _ANGLE * found.direction) for sign in (1, -1)]
        return tuple(host.orbitals.mo_coeff(blocks) for blocks in turned), False

    def _imaginary(self, log: logger.Logger) -> Any:
        """Orbitals turned along an instability in the imaginary parts, the odd coordinates."""
        point, hessian = self._point, self._point.hessian(self._responses)
        found = probe_curvature(
            lambda x: hessian(np.kron(x, [0, 1]))[1::2], point.diagonal[1::2], self._rng
        )
        if _is_stable(found, "real -> complex", log):
            return None
        return self._problem.system.mo_coeff(point.moved(_ANGLE * np.kron(found.direction, [0, 1])))


def _widened(mo_coeff: Array, host: Host) -> Any:
    """In the shape of the next wider spin case, as PySCF's external analysis returns them."""
    if host.spin.unrestricted:
        return spin_diagonal(*mo_coeff)[:, np.argsort(-np.ravel(host.mf.mo_occ), kind="stable")]
    return (mo_coeff, mo_coeff) if host.spin.closed_shell else mo_coeff


def _is_stable(found: Curvature, kind: str, log: logger.Logger) -> bool:
    if not found.settled:
        raise RuntimeError(f"The {kind} stability is undecided: an eigenvalue is too near zero.")
    stable = bool(found.margin >= 0)
    verdict = "stable" if stable else "unstable"
    log.note("The wavefunction is %s (%s); softest curvature %.3g", verdict, kind, found.value)
    return stable
