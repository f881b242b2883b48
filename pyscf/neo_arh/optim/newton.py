"""Steps from a quadratic model, whether its Hessian is exact, learned or a mixture."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .point import Operator, Point
from .subproblem import DavidsonSettings, Subproblem
from .trust_region import Trial


class HessianModel(Protocol):
    @property
    def symmetric(self) -> bool: ...

    @property
    def learns(self) -> bool:
        """Whether a new point changes the Hessian at an old one."""

    def observe(self, point: Point) -> None: ...

    def hessian(self, point: Point) -> Operator: ...


class NewtonStepper:
    """Augmented-Hessian steps far from a solution, and Newton steps in the local region."""

    def __init__(
        self,
        model: HessianModel,
        settings: DavidsonSettings,
        local_threshold: float,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._settings, self._rng = model, settings, rng
        self._local_threshold = local_threshold
        self._solved: tuple[Point, Subproblem] | None = None

    def observe(self, point: Point, accepted: bool, proposed: bool) -> None:
        self._model.observe(point)
        if self._model.learns:
            self._solved = None

    def propose(self, point: Point, radius: float, cautious: bool) -> Trial:
        if self._solved is None or self._solved[0] is not point:
            model = self._model
            self._solved = (
                point,
                Subproblem(
                    point.gradient,
                    model.hessian(point),
                    point.diagonal,
                    self._settings,
                    self._rng,
                    model.symmetric,
                ),
            )
        local = point.gradient_norm < self._local_threshold and not cautious
        step, predicted = self._solved[1].solve(radius, local)
        return Trial(point.moved(step), float(np.linalg.norm(step)), predicted)
