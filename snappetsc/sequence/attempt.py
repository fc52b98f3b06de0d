"""The try to answer a system without the real solver."""

import math
from dataclasses import dataclass

from .acceptance import Judge
from .capi import PETSc
from .learner import Learner
from .options import Settings
from .system import System


@dataclass(frozen=True)
class Attempt:
    """What came of it. The last three are residual norms with the judge's weights."""

    reason: int = 0  # positive if the program's vector holds the answer
    norm: float = math.nan  # the residual norm to report then
    start: float = math.nan  # of the program's starting point
    guess: float = math.inf  # of the last guess, which is in the workspace
    tolerance: float = math.nan

    @property
    def gain(self) -> float:
        """The fraction of the digits between the starting point and the tolerance that the guess gave."""
        if not (0 < self.tolerance < self.start < math.inf and self.guess < self.start):
            return 0.0
        return math.log(max(self.guess, self.tolerance) / self.start) / math.log(self.tolerance / self.start)


def try_guesses(system: System, x: PETSc.Vec, learner: Learner, judge: Judge, settings: Settings) -> Attempt:
    """Put the program's own starting point to the judge, and then the learner's guesses. Collective."""
    work, null_part = system.work, None
    if system.nonzero_start:
        norm = system.residual(work.start, work.start_residual)
        start = judge.size(work.start_residual, norm)
        reason, norm = judge.verdict(x, work.start, work.start_residual, norm, start)
        if reason:
            return Attempt(reason, norm)
        if system.null_space:  # a Krylov method leaves this part of the starting point as it is
            work.start.copy(work.scratch)
            system.remove_null_space(work.scratch)
            null_part = work.start.array_r - work.scratch.array_r
    else:
        start = judge.size(system.b, system.rhs_norm)

    size = math.inf
    for norm in learner.guesses(system, judge.weights, settings, null_part):
        size = judge.size(work.residual, norm)
        reason, norm = judge.verdict(x, work.guess, work.residual, norm, size)
        if reason:
            learner.accept()
            return Attempt(reason, norm, start, size, judge.tolerance)
    return Attempt(0, math.nan, start, math.inf if math.isnan(size) else size, judge.tolerance)
