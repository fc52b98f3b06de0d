"""Whether the finished model, with its sampled rows, is as good as the greedy search took its basis to be."""

import math

import numpy as np

from ..errors import SnapshotError
from ..online.reasons import Reason
from ..online.results import Sweep
from ..online.space import inside
from ..parallel.collectives import from_first
from .events import logged
from .greedy import Greedy
from .history import Training, TrainingStep
from .projections.choice import fully_split
from .sparing import assembles_online
from .sweeping import Sweeper

_MOST_ROUNDS, _LOWEST_TARGET, _FEW = 6, 1e-4, 8
# With scaled rows and no tolerance named, the plain residual is worth this factor more snapshots, no more:
# how far it lies from the scaled one is a matter of the user's units.
_FOR_PLAIN_RESIDUAL = 1.2


def _largest(*arrays: np.ndarray | None) -> float:
    return max(float(np.fmax.reduce(each, initial=0.0)) for each in arrays if each is not None)


class Rounds:
    """Searches, and after each round that the finished model fails, searches further. Collective."""

    def __init__(self, greedy: Greedy, partitions: int) -> None:
        self._greedy, self._partitions = greedy, partitions
        self._count, self._excess, self._missed = 0, math.inf, 0
        self._lower = self._lowered = self._grew = self._last = False
        self._allowance: int | None = None
        self._limit = greedy.most_snapshots
        #: The points that neither the search nor the finished model has tried.
        self.skipped = greedy.candidates.points[:0]

    def search(self) -> None:
        greedy, store = self._greedy, self._greedy.store
        if self._last:
            return
        with logged("SNAPTrain"), store.full.divided(self._partitions):
            size = store.size
            if not self._lower:
                greedy.run()
            # If the points that failed pass in the basis, then the target was too high.
            self._lowered = self._lower or (self._count > 0 and store.size == size)
            if self._lowered:
                greedy.candidates.target /= float(np.clip(2 * self._excess, 2, 1e3))
                greedy.run()
            self._grew = store.size > size
        if greedy.stopped == Reason.DIVERGED_SNAPSHOT_LIMIT and greedy.most_snapshots < self._limit:
            greedy.stopped = None
        if store.count == 0 and greedy.candidates.failures:
            raise SnapshotError(f"training found no snapshot: {greedy.candidates.failures[0][2]}")
        for region in store.regions:
            if not region.parameters:  # the zero solution meets the tolerance, or the search never came here
                p = greedy.candidates.points[inside(region.box, greedy.candidates.points)][0]
                store.add(p, np.zeros((store.problem.columns.local, 1)))

    def accept(self, sweeper: Sweeper) -> bool:
        """False asks for another round."""
        greedy, candidates, model = self._greedy, self._greedy.candidates, sweeper.model
        cut_short = greedy.stopped == Reason.DIVERGED_COST  # then a few points tell how far it has come
        dear = sweeper.exact or assembles_online(greedy.store.problem)
        swept = np.flatnonzero(~(candidates.waiting & dear))[: _FEW if cut_short else None]
        self.skipped = candidates.points[candidates.waiting & dear]
        self._result = result = sweeper.sweep(candidates.points[swept], False)
        errors = None if result.errors is None else model.relative_errors(result)
        self._errors = from_first(sweeper.basis.layout.comm, errors)
        self._count += 1
        if cut_short:
            return True
        # The search has given up those points that it left above its target.
        hopeful = (~candidates.closed & (candidates.bounds <= candidates.target).all(axis=1))[swept]
        short = hopeful & (result.reasons < 0) & (result.reasons != Reason.DIVERGED_ROUNDING)
        greedy.most_snapshots = self._limit
        if not short.any() and model.limits and model.limits.default and result.scaled_residuals is not None:
            self._allowance = self._allowance or min(
                self._limit, int(_FOR_PLAIN_RESIDUAL * greedy.store.count)
            )
            greedy.most_snapshots = self._allowance
            short = hopeful & (result.residuals > model.rtol) & (greedy.store.count < self._allowance)
        if not short.any() or greedy.stopped is not None or self._last:
            return True
        excess = 0.0 if model.rtol is None else self._residual(result, short) / model.rtol
        self._lower = excess > 1  # unlike an estimated error, a residual does not rise as the basis grows
        if self._errors is not None and model.limits is not None:
            excess = max(excess, _largest((self._errors[short] / model.limits.pair).ravel()))
        stuck = self._lowered and excess > 0.5 * self._excess and short.sum() > 0.5 * self._missed
        # Sampled rows can lose far more than the target fell by. Only a larger basis shows what more can do.
        stuck &= self._grew or fully_split(greedy.store.problem)
        self._excess, self._missed = excess, int(short.sum())
        candidates.waiting[swept[short]] = False
        candidates.reopen(swept[short])
        if not (stuck or self._count >= _MOST_ROUNDS or candidates.target < _LOWEST_TARGET):
            return False
        # Where rounding fills the residual, a few rows fit it far worse than all do, in any basis.
        if not (len(model.pieces[0].cells[0].sample.rows) and greedy.projections.give_up_sampling()):
            return True
        greedy.store.before_change()
        self._last = True
        return False

    @staticmethod
    def _residual(result: Sweep, points: np.ndarray | slice = slice(None)) -> float:
        """The largest of the measures that a tolerance on the residual covers."""
        measures = (
            [result.residuals, result.scaled_residuals] if result.optimality is None else [result.optimality]
        )
        return _largest(*(each[points] for each in measures if each is not None))

    def outcome(self, history: list[TrainingStep]) -> Training:
        greedy, reasons = self._greedy, self._result.reasons
        failures = greedy.candidates.failures
        reason = failures[0][1] if failures else greedy.stopped or Reason.DIVERGED_STAGNATION
        if greedy.stopped == Reason.DIVERGED_COST:
            reason = greedy.stopped
        elif (reasons > 0).all() and not failures:
            reason = (
                Reason.CONVERGED_ERROR if (reasons == Reason.CONVERGED_ERROR).any() else Reason.CONVERGED_RTOL
            )
        errors = (None, None) if self._errors is None else map(_largest, self._errors.T)
        messages = tuple((p, message) for p, _, message in failures)
        return Training(reason, self._residual(self._result), tuple(history), messages, *errors)
