"""The check that a stationary point is a minimum, at the lowest level that can tell."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..optim.curvature import (
    ZERO_MODE,
    Curvature,
    as_low_rank,
    diagonal_scale,
    probe_curvature,
)
from ..optim.manifold import Array
from ..optim.point import Point
from ..optim.secant import LowRank
from .problem import Problem

#: While the cheap energy is minimised, a margin nearer to zero than this is left for the end.
UNCLEAR = 5e-3
#: The cheap level decides if its margin is this many times its measured error.
_SAFETY = 5.0
#: With a larger error, the cheap level does not even know which modes are the soft ones.
_USELESS = 0.1
#: A verdict holds within this fraction of its margin, measured as a distance.
_REACH = 0.3
#: The screening of the exact products: for the size of the error, and for soft modes.
_ROUGH, _FINE = 1e-7, 1e-9

#: The exact Hessian less the cheap one, given a rotation and a screening threshold.
Error = Callable[[Array, float], Array]


class Verifier:
    """Remembers its last verdict, so that a point that has hardly moved is not probed again.

    Args:
        learned: what the descent has learned of the Hessian, which shortens the probe.

    Attributes:
        settled: false if a probe ran out of products before the sign was clear.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        learned: Callable[[Point], LowRank | None] = lambda point: None,
    ) -> None:
        self._problem, self._rng, self._learned = problem, rng, learned
        self._last: tuple[Point, Curvature] | None = None
        self.settled, self._margin = True, np.inf

    def _probe(self, point: Point, exact: bool) -> Curvature:
        problem = self._problem
        hessian = point.hessian((problem.exact if exact else problem.checked).responses(point))
        known = [as_low_rank(problem.couplings(point), point.diagonal.size), self._learned(point)]
        left, right = (np.vstack([own[k] for own in known if own]) for k in (0, 1))
        found = probe_curvature(hessian, point.diagonal, self._rng, (left, right))
        level = "exact" if exact else "fitted"
        problem.host.log.info("Softest curvature found (%s) = %.3g", level, found.value)
        return found

    def _cheap(self, point: Point) -> Curvature:
        if self._last is not None:
            probed, found = self._last
            if found.margin > 0 and point.distance(probed) < _REACH * max(found.margin, UNCLEAR):
                carried = point.carrier(probed, probed.blocks)
                soft = [(margin, carried(rotation)) for margin, rotation in found.soft]
                return found._replace(direction=carried(found.direction), soft=soft)
        self._last = point, self._probe(point, exact=False)
        return self._last[1]

    def clear_instability(self, point: Point) -> Curvature | None:
        """An instability that is worth following on the cheap level."""
        found = self._cheap(point)
        return found if found.margin < -UNCLEAR else None

    def _error(self, point: Point) -> Error:
        exact, cheap = self._problem.exact, self._problem.checked
        true, modelled = (
            point.hessian(one.responses_beyond(other, point))
            for one, other in ((exact, cheap), (cheap, exact))
        )

        def error(rotation: Array, screening: float) -> Array:
            with self._problem.exact_jk.direct(screening):
                return true(rotation) - modelled(rotation)

        return error

    def _overall(self, point: Point, error: Error) -> float:
        """A random vector measures the Frobenius norm, which no eigenvalue's shift can exceed."""
        scale = diagonal_scale(point.diagonal)
        noise = self._rng.standard_normal(scale.size)
        return float(np.linalg.norm(scale * error(scale * noise, _ROUGH)))

    def _is_confirmed(self, point: Point, found: Curvature) -> bool:
        """Whether the cheap level's verdict outweighs its error, by one or two exact products."""
        if found.margin < 0:
            # A false instability would hide the true ones.
            with self._problem.exact_jk.direct(_FINE):
                product = point.hessian(self._problem.exact.responses(point))(found.direction)
            shift = found.direction @ product - found.value
            return bool(_SAFETY * shift < -found.value - ZERO_MODE)
        error, scale = self._error(point), diagonal_scale(point.diagonal)
        overall = self._overall(point, error)
        self._problem.host.log.info("Its margin = %.3g, and error < %.3g", found.margin, overall)
        if found.margin > _SAFETY * overall or overall > _USELESS:
            return overall <= _USELESS
        # Only the soft modes are in doubt. The error among them counts in first order, and their
        # coupling to the others in second.
        doubtful = [own for own in found.soft if own[0] <= _SAFETY * overall]
        if not doubtful:
            return False
        modes = np.array([rotation / np.sqrt(margin) for margin, rotation in doubtful])
        change = error(self._rng.choice([-1, 1], len(modes)) @ modes, _FINE)
        beyond = np.sum((scale * change) ** 2) / ((_SAFETY - 1) * overall)
        share = np.linalg.norm(modes @ change) + beyond
        self._problem.host.log.info("Relative error of its %d soft modes = %.3g", len(modes), share)
        return bool(_SAFETY * share < 1)

    def instability(self, point: Point) -> Curvature | None:
        problem = self._problem
        has_cheap = problem.checked is not problem.exact and point.diagonal.size
        found = self._cheap(point) if has_cheap else None
        if found is None or not (found.settled and self._is_confirmed(point, found)):
            found = self._probe(point, exact=True)
        self.settled, self._margin = found.settled, found.margin
        return found if found.margin < 0 else None

    def is_flat(self, point: Point) -> bool:
        """After `instability` has found none: whether the directions held still hide none.

        Their curvature is lowered by their coupling to all others, over the margin of those.
        """
        if self._margin <= 0:
            return False
        with self._problem.exact_jk.direct(_FINE):
            responses = self._problem.exact.responses(point)
            products = np.array(list(map(point.whole_hessian(responses), point.still)))
        within = products @ point.still.T
        across = (products - within @ point.still) * diagonal_scale(point.diagonal)
        lowest = np.linalg.eigvalsh(within - across @ across.T / (self._margin / 2))[0]
        # What is left of the gradient bends a symmetry's orbit by up to its own length.
        return bool(lowest > -ZERO_MODE - 2 * point.whole_gradient_norm)
