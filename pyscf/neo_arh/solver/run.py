"""One run of the solver: the guess, the two levels, and the way off saddle points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..energy.term import Role
from ..energy.total import Energy
from ..host.tags import Guess
from ..host.view import Host
from ..optim.curvature import Curvature, deepest_modes
from ..optim.first_order import GeodesicStepper, RoothaanStepper
from ..optim.newton import NewtonStepper
from ..optim.point import Point
from ..optim.secant import History, LowRank
from ..optim.subproblem import DavidsonSettings
from ..optim.trust_region import Goal, Move, Stepper, Stop, Trial, TrustRegion, escape
from .consistency import require_consistent
from .hessian import MixedHessian
from .problem import Problem, Start
from .progress import Progress
from .settings import Settings
from .verification import UNCLEAR, Verifier

_RADIUS = 0.5
#: Where the first cheap minimisation stops; the exact gradient there is some ten times larger.
_FIRST_GRADIENT, _FIRST_ENERGY = 1e-4, 1e-8
#: Points further apart than this are in different places, and not one's correction of the other.
_NEAR = 0.1
#: Later ones are converged beyond the goal by this factor, to leave room for the model's error.
_HEADROOM = 0.3
#: Given orbitals with a smaller fitted gradient may be converged, so they are checked first.
_NEARLY_CONVERGED = 1e-2
#: The cheap level is given up if a correction shrinks the exact gradient by less than this.
_CONTRACTION = 0.5
_MAX_REOCCUPATIONS = 4
_SHORTEST_HISTORY = 8
_MOST_SCOUTS, _SCOUT_CYCLES = 3, 8
_SCOUT_GOAL = Goal(energy=1e-3, gradient=3e-2)


def _affordable_history(host: Host, history_size: int) -> int:
    """`history_size`, or as many points as a fifth of the free memory holds."""
    # A density and three potentials for each spin, and as much again for their differences.
    point_bytes = 8 * host.orbitals.overlap.nbytes * len(host.spin.nelec)
    fitting = max(int(host.free_bytes() / 5 / point_bytes), _SHORTEST_HISTORY)
    return min(history_size, fitting)


class Run:
    """Drives the trust-region loop for one problem. `progress` keeps the history."""

    def __init__(self, problem: Problem, options: Settings, method: str) -> None:
        self._problem, self._host, self._options = problem, problem.host, options
        self._rng = np.random.default_rng(options.seed)
        self._verifier = Verifier(problem, self._rng, self._learned)
        self._goal = Goal(
            options.conv_tol,
            np.sqrt(options.conv_tol) if options.conv_tol_grad is None else options.conv_tol_grad,
            self._instability if options.verify_minimum else None,
            self._way_down,
        )
        self.progress = Progress(problem, self._goal)
        size = _affordable_history(self._host, options.history_size)
        self._history = History(size, symmetric=not options.published)
        self._choices = {
            Role.ELECTRONS: options.electron_hessian,
            Role.NUCLEI: options.nuclear_hessian,
            Role.COUPLING: options.nuclear_hessian if options.hessian_coupling else "off",
        }
        self._method = method
        self._model = MixedHessian(problem.cheap, self._choices, self._history)

    def _learned(self, point: Point) -> LowRank | None:
        return self._model.learned(point)

    def _stepper(self, size: int) -> Stepper:
        options, electrons = self._options, self._host.spin.indices
        if self._method == "gdm":
            return GeodesicStepper(options.history_size)
        if self._method == "roothaan":
            return RoothaanStepper([range(size)], options.diis_space)
        if self._method == "alternating":
            return RoothaanStepper([range(len(electrons), size), electrons], options.diis_space)
        settings = DavidsonSettings(
            options.davidson_max_cycle,
            options.davidson_tol,
            options.davidson_scale,
            options.min_alpha,
            options.start_vectors,
            options.start_noise,
        )
        return NewtonStepper(self._model, settings, options.local_threshold, self._rng)

    def solve(self, given: Guess | None) -> tuple[Point, Stop]:
        """The last point, on the exact level, and why the run ended there."""
        options, problem, host = self._options, self._problem, self._host
        start = problem.start(given)
        # Each quantum nucleus turns by about as much as all the electrons do.
        nuclei = sum(block.nocc for block in start.blocks[len(host.spin.indices) :])
        radius = options.trust_radius or _RADIUS * (1 + nuclei) ** 0.5
        self._loop = TrustRegion(
            self._stepper(len(start.blocks)),
            radius,
            options.max_trust_radius or 2 * radius,
            options.max_cycle,
            self.progress,
        )
        point = self._first_point(start)
        require_consistent(problem, point, self._rng)
        host.log.info("init E= %.15g  |g|= %4.3g", point.energy, point.gradient_norm)
        host.mf.pre_kernel(self.progress.environment(Move(point, point, radius, True)))
        point, stop = self._minimum(point, given=start.guess is None)
        for _ in range(0 if start.held else _MAX_REOCCUPATIONS):
            blocks = host.orbitals.reoccupied(point) if stop is Stop.CONVERGED else None
            if blocks is None:
                break
            host.log.info("Trying the aufbau occupation of the irreps")
            other, other_stop = self._minimum(self._first_point(Start(blocks)), given=False)
            if other.energy > point.energy - options.conv_tol:
                break
            point, stop = other, other_stop
        problem.settle(point)
        if stop is Stop.CONVERGED and host.orbitals.is_against_own_occupations(point):
            host.warn(
                f"Your get_occ would not choose the minimum at {point.energy:.8f}. A minimiser "
                "does not hold an excited state, such as that of mom_occ; use irrep_nelec or DIIS."
            )
        envs = self.progress.environment(Move(point, point, self._loop.radius, True))
        host.mf.post_kernel(envs | {"scf_conv": stop is Stop.CONVERGED})
        return point, stop

    def _way_down(self, point: Point, saddle: Curvature, radius: float) -> Trial:
        """Along the lowest mode; or if it has rivals, to where the best of them leads."""
        log = self._host.log
        modes = deepest_modes(saddle, point.diagonal)[:_MOST_SCOUTS]
        log.info("Saddle point, of curvature %s", ", ".join(f"{m.value:.3g}" for m in modes))
        trials = [escape(point, mode, radius) for mode in modes]
        if len(trials) == 1 or saddle.margin > -UNCLEAR:
            return trials[0]
        ends = [self._scouted(trial) for trial in trials]
        log.info("These modes lead to %s", ", ".join(f"{end.energy:.6f}" for end in ends))
        best = min(ends, key=lambda end: end.energy)
        # A rival must be clearly better, since a scout stops well short of the bottom.
        best = best if best.energy < ends[0].energy - _SCOUT_GOAL.energy else ends[0]
        return trials[0]._replace(blocks=best.blocks)

    def _scouted(self, trial: Trial) -> Point:
        """The end of a short descent on the cheap level, of which only the model takes note."""
        problem, main = self._problem, self._loop
        evaluate = (problem.cheap if problem.two_level else problem.exact).evaluate
        scout = replace(main, max_cycle=_SCOUT_CYCLES, report=lambda move: None)
        point = evaluate(trial.blocks)
        scout.stepper.observe(point, accepted=True, proposed=False)
        return scout.run(evaluate, point, _SCOUT_GOAL)[0]

    def _first_point(self, start: Start) -> Point:
        self._history.clear()
        self._problem.hold_still(self._method == "newton" and not self._options.published)
        self._loop.radius = self._loop.initial_radius
        only_electrons_learn = self._choices[Role.NUCLEI] == "exact" and self._history.symmetric
        if start.guess is not None and only_electrons_learn:
            densities = self._host.spin.split(start.guess.dm)
            self._history.add(list(densities.values()), start.guess.parts)
        problem = self._problem
        point = (problem.cheap if problem.two_level else problem.exact).evaluate(start.blocks)
        self._loop.stepper.observe(point, accepted=True, proposed=False)
        return point

    def _instability(self, point: Point) -> Curvature | None:
        """A point that is yet to be set free is checked afterwards."""
        return None if self._is_pulled(point) else self._verifier.instability(point)

    def _is_pulled(self, point: Point) -> bool:
        """Whether a grid or a field turns the point in a direction that is held still."""
        return bool(len(point.still)) and point.whole_gradient_norm >= max(
            self._goal.gradient, 2 * point.gradient_norm
        )

    def _minimum(self, point: Point, given: bool) -> tuple[Point, Stop]:
        problem, stationary = self._problem, False
        if problem.two_level:
            with problem.exact_jk.sparing(self._goal.energy, self._goal.gradient):
                point, stationary = self._on_two_levels(point, given)
            self._history.clear()
            self._loop.stepper.observe(point, accepted=True, proposed=False)
        # A user's test may look at changes, so it must judge a real step on the exact level.
        is_judged = callable(self._host.mf.check_convergence)
        verdict = False if is_judged else stationary or None
        point, stop = self._loop.run(problem.exact.evaluate, point, self._goal, verdict)
        if (
            len(point.still)
            and stop is Stop.CONVERGED
            and not self._may_stay_still(point, is_judged)
        ):
            self._host.log.info("The orientation of the orbitals matters, and is set free")
            problem.hold_still(False)
            self._verifier = Verifier(problem, self._rng, self._learned)
            point = problem.exact.remade(point)
            point, stop = self._loop.run(
                problem.exact.evaluate, point, self._goal, verdict and None
            )
        unsettled = stop is Stop.CONVERGED and not self._verifier.settled
        return point, Stop.UNVERIFIED if unsettled else stop

    def _may_stay_still(self, point: Point, is_judged: bool) -> bool:
        if self._is_pulled(point) or (
            point.whole_gradient_norm >= self._goal.gradient and not is_judged
        ):
            return False
        return not self._goal.instability or self._verifier.is_flat(point)

    def _on_two_levels(self, point: Point, given: bool) -> tuple[Point, bool]:
        """Minimise the cheap energy and correct it at its minimum, for as long as that helps.

        Only the corrected energy is checked for saddles: its minimum is so near the exact one
        that the verdict will hold there. Returns the last exact point, and if it is stationary.
        """
        problem, loop, goal = self._problem, self._loop, self._goal
        check = self._verifier.clear_instability if goal.instability else None
        inner = Goal(goal.energy, _HEADROOM * goal.gradient, check, goal.way_down)

        def minimised(energy: Energy, point: Point, goal: Goal, stationary: bool = False) -> Point:
            self.progress.exact = False
            # The last cycle is kept for the exact build.
            found = loop.run(energy.evaluate, point, goal, stationary or None, reserve=1)[0]
            self.progress.exact = True
            return found

        if not (given and point.gradient_norm < _NEARLY_CONVERGED):
            rough = Goal(max(goal.energy, _FIRST_ENERGY), max(goal.gradient, _FIRST_GRADIENT))
            point = minimised(problem.cheap, point, rough)
        best: Point | None = None
        while True:
            exact = problem.exact.evaluate(point.blocks)
            self.progress.exact = True
            loop.record(Move(point, exact, loop.radius, True))
            energy, matched = problem.cheap.matched(point, exact)
            stationary = loop.is_stationary(matched, goal)
            if best is not None and not stationary:
                if exact.energy > best.energy + goal.energy:
                    return best, False
                # After a way down from a saddle, the correction begins anew.
                is_near = exact.distance(best) < _NEAR
                if is_near and exact.gradient_norm > _CONTRACTION * best.gradient_norm:
                    return exact, False
            if loop.cycles + 1 >= loop.max_cycle:
                return exact, stationary
            best, loop.radius = exact, max(loop.radius, _NEARLY_CONVERGED)
            point = minimised(energy, matched, inner, stationary)
            if point is matched:
                return exact, stationary
