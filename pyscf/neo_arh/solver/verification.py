"""The check that a stationary point is a minimum, at the lowest level that can tell."""

from __future__ import annotations

import numpy as np

from ..energy.system import System
from ..energy.total import Energy
from ..optim.curvature import Curvature, probe_curvature
from ..optim.point import Point
from .problem import Problem

#: A margin of the cheap level that is nearer to zero than this may have the wrong sign.
_UNCLEAR = System.clear_margin
#: A positive one above this is believed if its error is as small as below.
_HOPELESS = 3e-4
_TOLERATED_ERROR = 0.2
#: A verdict holds within this fraction of its margin, measured as a distance.
_REACH = 0.3


class Verifier:
    """Remembers its last verdict, so that a point that has hardly moved is not probed again.

    Attributes:
        settled: false if a probe ran out of products before the sign was clear.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._last: tuple[Point, Curvature] | None = None
        self.settled = True

    def _probe(self, energy: Energy, point: Point) -> Curvature:
        hessian, couplings = point.hessian(energy.responses(point)), self._problem.couplings(point)
        found = probe_curvature(hessian, point.diagonal, self._rng, couplings)
        level = "exact" if energy is self._problem.exact else "fitted"
        self._problem.host.log.info("Softest curvature found (%s) = %.3g", level, found.value)
        return found

    def _cheap(self, point: Point) -> Curvature:
        if self._last is not None:
            probed, found = self._last
            if found.margin > -_UNCLEAR and (
                point.distance(probed) < _REACH * max(found.margin, _UNCLEAR)
            ):
                return found._replace(
                    direction=point.carrier(probed, probed.blocks)(found.direction)
                )
        self._last = point, self._probe(self._problem.checked, point)
        return self._last[1]

    def clear_instability(self, point: Point) -> Curvature | None:
        """An instability that the cheap level can be sure of."""
        found = self._cheap(point)
        return found if found.margin < -_UNCLEAR else None

    def _is_confirmed(self, point: Point, found: Curvature) -> bool:
        """Whether the cheap level's error is small beside its value; one exact product may tell.

        A false instability would hide the true ones, so none is taken on trust.
        """
        if found.margin > self._problem.system.clear_margin:
            return True
        if -_UNCLEAR <= found.margin < _HOPELESS:
            return False
        hessian = point.hessian(self._problem.exact.responses(point))
        error = found.direction @ hessian(found.direction) - found.value
        return bool(abs(error) < _TOLERATED_ERROR * abs(found.value))

    def instability(self, point: Point) -> Curvature | None:
        problem = self._problem
        found = None if problem.checked is problem.exact else self._cheap(point)
        if found is None or not self._is_confirmed(point, found):
            found = self._probe(problem.exact, point)
        self.settled = found.settled
        return found if found.margin < 0 else None
