"""An iterative solve that starts from the reduced solution and gains only the digits that it lacks.

The preconditioner of an earlier solve is kept for as long as its extra iterations cost less than a new one.
"""

import math

import numpy as np

from ...online.parameters import parameter_key
from ...parallel.collectives import from_first
from ...problems.magnitudes import apply
from ...problems.protocol import LinearSystem
from ...problems.residuals import relative_norm
from ..history import TrainingStep
from ..snapshots import FINE_RANK_TOLERANCE
from ..survey import Survey

# A snapshot is solved to this share of the target, and gains at least and at most these factors.
_SHARE, _LEAST_GAIN, _MOST_GAIN = 0.1, 0.03, 1e-11
# With no split form, each further vector that a rough snapshot calls for costs far more than a few digits.
_DEAR_SHARE = 1e-3
# What setting up a preconditioner is taken to cost, in iterations.
_SET_UP = 10
_MOST_RESTARTS = 3


class PartialSolve:
    def __init__(self) -> None:
        self._tried: set[bytes] = set()
        #: Iterations a digit: with a fresh preconditioner, and of each solve with a kept one.
        self._fresh: float | None = None
        self._kept: list[float] = []

    def expand(self, survey: Survey, worst: int) -> bool:
        store, surrogate, p = survey.store, survey.surrogate, survey.candidates.points[worst]
        solver = store.full.solver
        if solver.kept != "preconditioner" or store.full.at_once > 1 or parameter_key(p) in self._tried:
            return False
        self._tried.add(parameter_key(p))
        answer, units = surrogate.answer(p), store.units
        aim = (_SHARE if surrogate.cheap else _DEAR_SHARE) * survey.candidates.target
        gain = max(_MOST_GAIN, min(_LEAST_GAIN, aim / survey.assess_again(p).max()))
        reduced = surrogate.expand(answer.coefficients)
        with store.full.charged(0):
            system = store.problem.system(p)
            x = self._solve(survey, system, reduced, gain, answer.residual)
        if x is None:
            return False
        store.full.solves += 1
        store.look(p, x, system)
        if answer.estimate is not None and store.units is units:
            store.calibrator.test(x, reduced, answer.estimate, surrogate.model, observed=False)
        store.add(p, x, FINE_RANK_TOLERANCE)
        survey.report(TrainingStep(p, answer.residual, store.size))
        return True

    def _solve(
        self, survey: Survey, system: LinearSystem, x: np.ndarray, gain: float, residual: float
    ) -> np.ndarray | None:
        store, solver = survey.store, survey.store.full.solver
        if self._fresh is None:
            self._fresh = max(solver.iterations, default=1) / solver.digits
        wanted, digits = 3 * gain * residual, from_first(survey.comm, round(-math.log10(gain), 3))
        anew = _SET_UP + self._fresh * digits
        fresh = bool(self._kept) and sum(self._kept) / len(self._kept) * digits > anew
        for restart in range(_MOST_RESTARTS):
            most = 1 << 30 if fresh else math.ceil(3 * anew)
            change = solver.improve(system, x, gain, most, fresh and not restart)
            if not (restart or fresh):
                self._kept.append((most if change is None else max(solver.iterations, default=0)) / digits)
                store.full.reuses += change is not None
            if change is None and not fresh:
                change, fresh = solver.improve(system, x, gain, 1 << 30, True), True
            if change is None:
                return None
            x = x + change
            if store.goal.rtol is None:
                break
            # The KSP's own norm may be a preconditioned one.
            residual = relative_norm(
                survey.comm,
                apply(system.matrix, store.problem.columns, x) - system.rhs,
                system.rhs,
                store.scale,
            )
            if not residual > wanted:
                break
            gain = wanted / (3 * residual)
        return x
