"""The Hessian of a constrained NEO energy in the positions, from differences of gradients."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from pyscf import lib
from pyscf.lib import logger

from ..optim.manifold import Array
from ..storage.workers import Sendable, outcomes

#: An SCF error enters the gradient in first order, and is divided by the step.
_SCF_GRADIENT = 1e-7


class Hessian(lib.StreamObject):
    """`kernel()` returns (natm, natm, 3, 3), as `pyscf.hessian.thermo` takes it.

    Attributes:
        step: the displacement to either side, in Bohr.
        executor: any `concurrent.futures` executor for the 6 natm gradients.
    """

    _keys = {"base", "mol", "step", "executor", "de"}
    step = 5e-3
    executor: Executor | None = None

    def __init__(self, mf: Sendable) -> None:
        self.base, self.mol, self.verbose, self.stdout = mf, mf.mol, mf.verbose, mf.stdout
        self.de: Array | None = None

    def kernel(self) -> Array:
        self.check_sanity()
        if not self.step > 0:
            raise ValueError(f"step is {self.step!r}; it must be positive.")
        if self.base.mo_coeff is None:
            self.base.run()
        natm = self.base.mol.natm
        shifts = self.step * np.eye(3 * natm).reshape(-1, natm, 3)
        geometries = list(self.base.mol.atom_coords() + np.concatenate([shifts, -shifts]))
        gradients = np.empty((len(geometries), 3 * natm))
        results = outcomes(_gradient_at, self.base, geometries, self.executor)
        for done, (position, result) in enumerate(results, start=1):
            if isinstance(result, BaseException):
                raise RuntimeError(f"Displacement {position} failed: {result}") from result
            gradients[position] = result.ravel()
            logger.info(self, "Gradient %d of %d", done, len(geometries))
        matrix = (gradients[: 3 * natm] - gradients[3 * natm :]) / (2 * self.step)
        self.de = ((matrix + matrix.T) / 2).reshape(natm, 3, natm, 3).transpose(0, 2, 1, 3)
        return self.de


def _gradient_at(mf: Sendable, geometry: Array) -> Array:
    mol = mf.mol.set(unit="Bohr").set_geom_(geometry, symmetry=False, inplace=False)
    tolerance = min(mf.conv_tol_grad or _SCF_GRADIENT, _SCF_GRADIENT)
    # So small a step stays in the valley of the reference, which has been checked.
    mf.reset(mol).run(conv_tol_grad=tolerance, verify_minimum=False)
    if not mf.converged:
        raise RuntimeError("the SCF did not converge")
    return mf.Gradients().set(grid_response=True).kernel()
