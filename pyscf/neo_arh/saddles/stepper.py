"""Steps towards the nearest stationary point.

The model's modes of negative curvature are mirrored, which makes a saddle the minimum of an image
of the energy; the trust region judges steps by that image. The first steps hold the excited
particles and their holes, while all else relaxes, since the curvatures at an unrelaxed start
mislead (Schmerwitz, Levi and Jonsson, J. Chem. Theory Comput. 19, 3634).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..optim.manifold import Array, Block
from ..optim.newton import HessianModel
from ..optim.point import Operator, Point
from ..optim.scaling import SMALLEST_SCALE, diagonal_scale
from ..optim.subproblem import DavidsonSettings
from ..optim.subspace import Subspace
from ..optim.trust_region import Trial

#: All is set free when the rest has about this much energy left to gain, or after so many steps.
_RELAXED, _MOST_HELD_STEPS = 1e-3, 10
_REMEMBERED, _TOO_MANY_MISSES = 8, 3


class _Step(NamedTuple):
    vector: Array
    mirrored: Array
    predicted: float


class SaddleStepper:
    """Args:
    held: for a point, the coordinates that the first steps leave alone.
    """

    def __init__(
        self, model: HessianModel, settings: DavidsonSettings, held: Callable[[Point], Array]
    ) -> None:
        self._model, self._settings, self._held = model, settings, held
        self._held_steps = _MOST_HELD_STEPS
        self._misses: deque[bool] = deque(maxlen=_REMEMBERED)
        self._last: tuple[Array, Sequence[Block]] = np.empty(0), ()

    def observe(self, point: Point, accepted: bool, proposed: bool) -> None:
        self._model.observe(point)
        self._misses.append(not accepted)
        if sum(self._misses) >= _TOO_MANY_MISSES:
            self._model.distrust(True)

    def _free(self, point: Point) -> Array:
        free = ~self._held(point) if self._held_steps else np.ones(point.diagonal.size, bool)
        scaled = free * point.gradient * diagonal_scale(point.diagonal)
        if self._held_steps and scaled @ scaled / 2 < _RELAXED:
            self._held_steps = 0
            return self._free(point)
        return free

    def propose(self, point: Point, radius: float, cautious: bool) -> Trial:
        free, hessian = self._free(point), self._model.hessian(point)
        step = self._solved(point, lambda x: free * hessian(x), free * point.gradient, radius)
        self._held_steps = max(self._held_steps - 1, 0)
        self._last = step.mirrored, point.moved(step.vector, geodesic=True)
        return Trial(self._last[1], float(np.linalg.norm(step.vector)), step.predicted)

    def change(self, old: Point, new: Point) -> float:
        """Of the image, over the last step, by the trapezoid rule."""
        mirrored, arrived = self._last
        return (
            float(old.gradient @ mirrored + new.gradient @ new.carrier(old, arrived)(mirrored)) / 2
        )

    def _solved(self, point: Point, hessian: Operator, gradient: Array, radius: float) -> _Step:
        """Uphill and downhill coordinates get vectors of their own, or they would cancel to false
        zero modes.
        """
        settings, space, uphill = (
            self._settings,
            Subspace(hessian, gradient.size),
            point.diagonal < 0,
        )
        tolerance = min(2 * settings.cap, settings.scale * float(np.linalg.norm(gradient)))
        step, residual, shift = _Step(0 * gradient, 0 * gradient, 0.0), gradient, 0.0
        for _ in range(settings.max_iterations):
            new = residual / np.maximum(abs(point.diagonal) + shift, SMALLEST_SCALE)
            if not (space.add(new * uphill) | space.add(new * ~uphill)):
                break
            values, vectors = space.ritz_pairs()
            slopes, stiffness = space.vectors @ gradient @ vectors, np.maximum(abs(values), 1e-12)
            signs = np.where((values < 0) & (not self._held_steps), -1, 1)
            shift = _shift(slopes, stiffness, radius)
            downhill = -slopes / (stiffness + shift)
            weights = vectors @ (signs * downhill)
            predicted = downhill @ (slopes + signs * values * downhill / 2)
            step = _Step(
                weights @ space.vectors, vectors @ downhill @ space.vectors, float(predicted)
            )
            residual = space.remainder(gradient + weights @ space.products)
            if np.linalg.norm(residual) <= tolerance:
                break
        return step


def _shift(slopes: Array, stiffness: Array, radius: float) -> float:
    def excess(shift: float) -> float:
        return float(np.linalg.norm(slopes / (stiffness + shift))) - radius

    return (
        0.0
        if excess(0.0) <= 0
        else scipy.optimize.brentq(excess, 0.0, 2 * np.linalg.norm(slopes) / radius)
    )
