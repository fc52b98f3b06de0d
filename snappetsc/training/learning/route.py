"""Whether training works on the user's problem or on a split form that was learnt from it."""

from typing import Any

import numpy as np

from ...online.fits import LearntFunctions
from ...online.parameters import describe
from ...online.space import ParameterSpace
from ...online.tolerances import DEFAULT_RTOL
from ...parallel.collectives import on_first
from ...problems.callbacks import warn_of_slow_route
from ...sampling.points import median
from ..events import logged
from ..goal import Goal
from ..projections.choice import fully_split
from ..store import SnapshotStore
from .audit import audited
from .learner import NoSplitForm, Undefined
from .problem import LearntProblem
from .ranges import drawn_from

# Coefficients are fitted to this share of the tolerance, and at least to the second number.
_SHARE, _COARSEST = 1e-3, 1e-7


def _accuracy(goal: Goal) -> float:
    limits = goal.limits.pair.min() if goal.limits is not None else np.inf
    return min(_COARSEST, _SHARE * min(limits, goal.rtol or (np.inf if goal.holds_errors else DEFAULT_RTOL)))


class Route:
    """Methods are collective. Snapshots stay when the route changes, since both problems share them."""

    def __init__(self, store: SnapshotStore) -> None:
        self._store = store
        self._problem: LearntProblem | None = None
        #: The range and the accuracy of the last attempt.
        self._tried: tuple[ParameterSpace, float] | None = None
        #: Those of the form in force, or why there is none.
        self.functions: LearntFunctions | None = None
        self.reason: str | None = None
        self.assemblies = 0

    def choose(self, wanted: bool, space: ParameterSpace, named: np.ndarray, memory: float) -> None:
        """Learn over the space, unless the last attempt stands."""
        store, accuracy = self._store, _accuracy(self._store.goal)
        if not wanted or fully_split(store.given):
            self._tried = self.reason = None
            self._drop()
        elif self._tried is None or accuracy < self._tried[1] or not _holds(self._tried[0], space):
            self._drop()
            wider = on_first(store.given.rows.comm, lambda: drawn_from(space, named))
            try:
                with logged("SNAPLearn"):
                    self._learn(wider, space, named, accuracy, memory)
            except NoSplitForm as error:
                self._drop()
                self._tried = wider, accuracy
                self._explain(f"no split form was learnt, so each point calls your function: {error}")
        store.full.use(store.problem)

    def leave_for(self, ps: np.ndarray) -> None:
        """Give up the form if training is to go beyond its range."""
        if self.functions is None or (covered := self.functions.covers(ps)).all():
            return
        self._drop()
        self._tried = ParameterSpace(*np.outer([-np.inf, np.inf, 0], np.ones(2 * ps[0].size))), 0.0
        self._explain(
            f"the learnt split form is dropped, to enrich beyond its range at p = {describe(ps[~covered][0])}"
        )

    def _learn(
        self, wider: ParameterSpace, space: ParameterSpace, named: np.ndarray, accuracy: float, memory: float
    ) -> None:
        store = self._store
        example: Any = on_first(store.given.rows.comm, lambda: median(space, named))
        try:
            self._problem = LearntProblem(store.given, wider, example, accuracy, memory)
        except Undefined:
            if _holds(space, wider):
                raise
            self._problem = LearntProblem(store.given, space, example, accuracy, memory)
        self.functions, self.assemblies = audited(store, self._problem), len(self._problem.samples)
        self._tried, self.reason = (self.functions.phi.space, accuracy), None
        store.use(self._problem)

    def _explain(self, reason: str) -> None:
        self.reason = reason
        warn_of_slow_route(self._store.given.rows.comm, reason)

    def _drop(self) -> None:
        self._store.use(self._store.given)
        self.destroy()

    def destroy(self) -> None:
        if self._problem is not None:
            self._problem.destroy()
        self._problem = self.functions = None


def _holds(outer: ParameterSpace, inner: ParameterSpace) -> bool:
    return bool(((outer.low <= inner.low) & (outer.high >= inner.high)).all())
