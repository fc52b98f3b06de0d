"""The greedy choice of snapshots: solve where the basis is worst, until it is good everywhere."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.reasons import Reason
from ..online.space import ParameterSpace, inside
from ..parallel.random import uniform
from ..problems.split import SplitProblem
from ..problems.tall import stored
from ..sampling.points import distinct, scattered
from ..solvers.full import NotFiniteSystem
from .history import TrainingStep
from .settings import Settings
from .snapshots import FINE_RANK_TOLERANCE, Snapshots
from .store import SnapshotStore
from .surrogates import Surrogate, surrogate_for

_MOST_FAILURES = 5
_SLOW_SEARCH = 48  # snapshots
_LARGE_SYSTEM = 50_000  # unknowns
# A point that is chosen need not be the very worst: measuring stops after this many batches.
_MOST_BATCHES = 3
# Nothing is gained within this factor of the residual that snapshots have at their own parameters.
_ABOVE_FLOOR = 4.0
# After a run of snapshots that each gained less than this factor, residuals like theirs count as noise.
_FUTILE, _MOST_FUTILE = 30.0, 3


class _Stop(Exception):
    """The search cannot go on; the reason has been recorded."""


@dataclass(eq=False)
class Greedy:
    """A weak greedy search (Binev et al., 2011) over some points, region by region. Collective.

    A point's best residual can only fall as the basis grows, so an old value is an upper bound, and only
    the points with the largest bounds are measured again. The search in a region stops when

    - all points meet the target, and so does a fresh set of unseen points between them (if ``confirm``);
      unseen points that fail join the others;
    - the basis outgrows ``max_basis_size``: the region is halved and both halves go on;
    - ``max_snapshots`` is reached, or too many points fail: the whole search stops.

    A point whose own snapshot leaves it above the target is not chosen again.
    """

    store: SnapshotStore
    space: ParameterSpace
    settings: Settings
    points: np.ndarray
    confirm: bool
    #: Called after each snapshot.
    report: Callable[[TrainingStep], None]
    #: The first thing that went wrong, if any did.
    trouble: Reason | None = None
    failures: list[tuple[Any, str]] = field(default_factory=list)
    #: The unseen points that passed.
    confirmed: list[np.ndarray] = field(default_factory=list)
    #: The residual that each snapshot left at its own parameter.
    _floors: list[float] = field(default_factory=list)
    _futile: list[float] = field(default_factory=list)
    _noise: float = 0.0

    def run(self, target: float) -> None:
        finished: list[Snapshots] = []
        try:
            while waiting := [region for region in self.store.regions if region not in finished]:
                region = waiting[0]
                surrogate = surrogate_for(self.store, region, self.settings.kernel)
                try:
                    axis = self._search(region, surrogate, target)
                finally:
                    surrogate.destroy()
                if axis is None:
                    finished.append(region)
                else:
                    self.store.halve(region, axis)
        except _Stop:
            pass

    def _search(self, region: Snapshots, surrogate: Surrogate, target: float) -> int | None:
        """Returns the axis along which to halve the region, or None once it is finished."""
        points = self.points[inside(region.box, self.points)]
        for p, _ in self.failures:
            points = points[(points != p).reshape(len(points), np.size(p)).any(axis=1)]
        points = points[np.argsort(uniform(0, 0, np.arange(len(points))))]  # so that each batch is spread out
        bounds = np.full(len(points), np.inf)
        while True:
            worst = self._worst(points, bounds, surrogate, self._reachable(target))
            if worst is None:
                unseen = self._unseen(region, surrogate.checks)
                residuals = self._measure(unseen, surrogate)
                missed = residuals > self._reachable(target)
                if not missed.any():
                    self.confirmed.append(unseen)
                    return None
                self.points = np.concatenate([self.points, unseen[missed]])
                points, bounds = (
                    np.concatenate([points, unseen[missed]]),
                    np.concatenate([bounds, residuals[missed]]),
                )
            elif self.store.count >= self.settings.max_snapshots:
                self.trouble = self.trouble or Reason.DIVERGED_SNAPSHOT_LIMIT
                raise _Stop
            elif (
                region.q.count >= self.settings.max_basis_size and (axis := self._widest(region)) is not None
            ):
                return axis
            elif self.store.at_once > 1:
                self._take_several(points, bounds, worst, surrogate, target)
            else:
                residual, bounds[worst] = float(bounds[worst]), 0
                self._take(points[worst : worst + 1], residual, surrogate, points[bounds > target])

    def _reachable(self, target: float) -> float:
        return max(target, self._noise, _ABOVE_FLOOR * float(np.median(self._floors or [0.0])))

    def _worst(
        self, points: np.ndarray, bounds: np.ndarray, surrogate: Surrogate, target: float
    ) -> int | None:
        """The index of a point that is above the target and about the worst. Updates the bounds."""
        stale = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds > target)]
        size = surrogate.batch
        for count, start in enumerate(range(0, len(stale), size), 1):
            batch = stale[start : start + size]
            bounds[batch] = self._measure(points[batch], surrogate)
            worst = stale[np.argmax(bounds[stale[: start + size]])]
            rival = bounds[stale[start + size :]].max(initial=0.0)
            if bounds[worst] > target and (count >= _MOST_BATCHES or 2 * bounds[worst] >= rival):
                return int(worst)
        return None

    def _measure(self, ps: np.ndarray, surrogate: Surrogate) -> np.ndarray:
        residuals = surrogate.residuals(ps) if len(ps) else np.empty(0)
        broken = ~np.isfinite(residuals)
        for p in ps[broken]:
            self._fail(p, Reason.DIVERGED_NAN, "A(p) or b(p) holds NaN or infinity")
        return np.where(broken, 0.0, residuals)

    def _fail(self, p: Any, reason: Reason, message: str) -> None:
        self.trouble = self.trouble or reason
        self.failures.append((p, message))
        if len(self.failures) >= _MOST_FAILURES:
            raise _Stop

    def _take(self, ps: np.ndarray, residual: float, surrogate: Surrogate, others: np.ndarray) -> None:
        try:
            solution = self.store.solve(ps[0])
        except SnapshotError as error:
            self._fail(
                ps[0],
                Reason.DIVERGED_NAN if isinstance(error, NotFiniteSystem) else Reason.DIVERGED_FULL_SOLVE,
                str(error),
            )
            return
        self.store.add(ps[0], self._with_correction(ps, solution.values, others), FINE_RANK_TOLERANCE)
        self.report(TrainingStep(ps[0], residual, self.store.size))
        floor = max(float(self._measure(ps, surrogate)[0]), solution.residual, 2e-16)
        self._floors.append(floor)
        self._futile = [*self._futile, residual] if residual <= _FUTILE * floor else []
        if len(self._futile) >= _MOST_FUTILE:
            self._noise = max(self._noise, 2 * max(self._futile))

    def _take_several(
        self, points: np.ndarray, bounds: np.ndarray, worst: int, surrogate: Surrogate, target: float
    ) -> None:
        """Solve at once at the worst point and at bad ones that lie far from it and from all snapshots.

        A solution is dropped if those before it have brought its point down to the target.
        """
        places = self.space.coordinates(points)
        weights = np.log(np.clip(bounds, target, bounds[worst]) / target)
        distances = np.full(len(points), np.inf)
        for place in self.space.coordinates(self.store.parameters.reshape(-1, *points.shape[1:])):
            distances = np.minimum(distances, np.linalg.norm(places - place, axis=1))
        chosen = [worst]
        while len(chosen) < min(self.store.at_once, self.settings.max_snapshots - self.store.count):
            distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
            if not (scores := weights * distances).max() > 0:
                break
            chosen.append(int(np.argmax(scores)))
        for p in self.store.ahead(points[chosen]):
            ps = np.array([p])
            first = np.array_equal(p, points[worst])
            residual = float(bounds[worst] if first else self._measure(ps, surrogate)[0])
            if first or residual > self._reachable(target):
                self._take(ps, residual, surrogate, points[:0])
        bounds[chosen] = 0

    def _with_correction(self, ps: np.ndarray, solution: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The solution and, if worthwhile, A(p)^-1 times its residual at the nearest unfinished point.

        That is close to the derivative of x(p), and costs only a substitution with the factors at hand.
        It makes for a somewhat larger basis than a further snapshot would, so a cheap search goes without.
        """
        problem = self.store.problem
        dear = problem.rows.size >= _LARGE_SYSTEM and solution.shape[1] == 1
        slow = self.store.count >= _SLOW_SEARCH
        if not ((slow or dear) and isinstance(problem, SplitProblem) and len(others)):
            return solution
        distances = np.linalg.norm(self.space.coordinates(others) - self.space.coordinates(ps), axis=1)
        product, rhs = np.hsplit(stored(problem.image(others[np.argmin(distances)], solution)), 2)
        correction = self.store.solver.solve_again(product - rhs)
        return solution if correction is None else np.hstack([solution, correction])

    def _unseen(self, region: Snapshots, count: int) -> np.ndarray:
        if not self.confirm:
            return self.points[:0]
        stream = 2 + self.store.solves + len(self.points)
        # Drawn among all points, so that the gaps across a region's boundary are tried too.
        unseen = scattered(
            self.space,
            distinct(self.points),
            4 * count * len(self.store.regions),
            self.settings.seed,
            stream,
        )
        unseen = unseen[inside(region.box, unseen)]
        unseen = unseen[:: max(1, len(unseen) // count)]
        problem = self.store.problem
        return problem.defined(unseen) if isinstance(problem, SplitProblem) else unseen

    def _widest(self, region: Snapshots) -> int | None:
        """The axis along which the region's snapshots vary most, if there are enough to halve."""
        ps = distinct(np.array(region.parameters))
        spreads = self.space.coordinates(ps).std(axis=0)
        return int(np.argmax(spreads)) if len(ps) >= 8 and spreads.max() > 0 else None
