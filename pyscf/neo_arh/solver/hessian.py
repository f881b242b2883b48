"""Hessian models: for each role, whether its response is exact, learned or left out."""

from __future__ import annotations

from collections.abc import Mapping

from ..energy.term import Role
from ..energy.total import Energy
from ..optim.manifold import Array
from ..optim.point import Operator, Point
from ..optim.secant import History, LowRank


class MixedHessian:
    """ARH, Newton and everything between.

    Args:
        energy: supplies the exact responses.
        choices: 'exact', 'arh' or 'off' for each role.
    """

    def __init__(self, energy: Energy, choices: Mapping[Role, str], history: History) -> None:
        self.energy, self.history = energy, history
        present = {term.role for term in energy.terms}
        self._exact = {role for role in present if choices.get(role, "exact") == "exact"}
        self._learned = {role for role in present if choices.get(role) == "arh"}
        self._distrusted = False
        self.learns = bool(self._learned)
        self.symmetric = history.symmetric or not self.learns

    def observe(self, point: Point) -> None:
        if self.learns:
            densities = [block.densities for block in point.blocks]
            self.history.add(densities, self.energy.parts(point, self._learned))

    def distrust(self, distrusted: bool) -> None:
        # The paper's algorithm, whose history is not symmetric, has no such way out.
        self._distrusted = distrusted and self.history.symmetric

    def learned(self, point: Point) -> LowRank | None:
        """What has been learned of the Hessian at `point`, if that is symmetric and trusted."""
        if self._distrusted or not (self.learns and self.symmetric):
            return None
        return self.history.model(point, self.energy.parts(point, self._learned))

    def hessian(self, point: Point) -> Operator:
        if self._distrusted:
            return point.hessian(self.energy.responses(point, self._exact | self._learned))
        exact = point.hessian(self.energy.responses(point, self._exact))
        if not self.learns:
            return exact
        left, right = self.history.model(point, self.energy.parts(point, self._learned))

        def product(vector: Array) -> Array:
            return exact(vector) + (right @ vector) @ left

        return product
