"""How a mean field keeps to an excited state from run to run."""

from __future__ import annotations

import os
from typing import Any

from ..host.view import Host
from ..optim.trust_region import Stop
from ..shapes.tags import Guess
from ..solver.aimed import AimedRun, SaddleRun
from ..solver.problem import Problem
from ..solver.run import Ending, Run
from ..solver.stability import order_at_stored
from ..starts.aim import Aim
from ..storage import checkpoint
from ..storage.restart import Checkpointing, names_checkpoint, understood


class Aiming(Checkpointing):
    """The aim comes from `mom_occ`, `neo.excite` or a checkpoint, and follows each solution."""

    _aim: Aim | None = None
    #: The `get_occ` of `mom_occ` that has been read already.
    _aimed_by: Any = None
    _is_lost = False
    _order: int | None = None

    @property
    def saddle_order(self) -> int | None:
        """The number of negative eigenvalues of the Hessian; None before a run."""
        if self._order is None and self.mo_coeff is not None:
            with self._exact_problem(with_cheap=True) as problem:
                self._order = order_at_stored(problem, self.seed)
        return self._order

    def _without_aim(self) -> Any:
        return self.copy().set(_aim=None, _aimed_by=vars(self).get("get_occ"))

    def _take_aim(self, host: Host, dm0: Any, given: Guess | None) -> Guess | None:
        """Returns the start, which a checkpoint may now supply."""
        self._is_lost, self._order, get_occ = False, None, vars(self).get("get_occ")
        if get_occ is not self._aimed_by:
            state = host.chosen_by_overlap()
            self._aim, self._aimed_by = state and Aim.at(state, host.spin), state and get_occ
        path = dm0 if isinstance(dm0, str | os.PathLike) else None
        if given is None and names_checkpoint(self.init_guess) and self.chkfile:
            path = None if checkpoint.is_blank(os.fspath(self.chkfile)) else self.chkfile
        if path is not None and (record := self._excitation_in(path)):
            given = given or host.guess()
            with understood(os.fspath(path)):
                self._aim = self._aim or Aim.recorded(record, given, host.spin)
        if self._aim and self._aim.state.density.shape[-1] != len(host.orbitals.overlap.T):
            raise ValueError(
                "The state to hold belongs to another molecule or basis; set it up again."
            )
        return given

    @staticmethod
    def _excitation_in(path: Any) -> dict[str, Any] | None:
        return (checkpoint.read(os.fspath(path)).settings or {}).get("excited")

    def _solve(self, problem: Problem, given: Guess | None) -> Ending:
        aim, options = self._aim, (problem, self, self._method)
        run = (
            Run(*options)
            if aim is None
            else (SaddleRun if aim.is_excited else AimedRun)(*options, aim)
        )
        self.history = run.progress.history
        ending = run.solve(given)
        self._is_lost, self._order = ending[1] is Stop.LOST, run.order(ending)
        if aim and self._is_lost and not aim.is_excited:
            problem.host.log.info("The minimum is another state; looking for a saddle point")
            self._aim, self._is_lost = aim._replace(is_excited=True), False
            return self._solve(problem, given)
        return ending

    def _follow(self, solution: Guess) -> None:
        if self._aim and self.converged:
            self._aim = self._aim._replace(state=solution._replace(held=self._aim.state.held))

    def _stored_settings(self) -> dict[str, Any]:
        aim = None if self._is_lost else self._aim
        return super()._stored_settings() | (
            {"excited": aim.record()} if aim and aim.is_excited else {}
        )

    def _resume(self, settings: dict[str, Any]) -> None:
        self._order = None
        if record := settings.get("excited"):
            self._aim = Aim.recorded(
                record, Guess(self.make_rdm1(), self._stored_nuclei()), Host(self).spin
            )
