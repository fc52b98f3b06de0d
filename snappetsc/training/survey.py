"""Where in one region is the basis worst? Measures as few points as it takes to tell."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..online.reasons import Reason
from ..online.space import ParameterSpace, inside
from ..parallel.collectives import on_first
from ..problems.split import SplitProblem
from ..sampling.points import distinct, fills_box, on_rim, scattered
from .candidates import WORST, Candidates
from .estimators.protocol import Estimator
from .history import TrainingStep
from .surrogate import Surrogate

# A point that is chosen need not be the very worst: measuring stops after this many batches.
_MOST_BATCHES = 3
# Unseen points that must pass, if they cost no work of size n and if they do; and the share on the rim.
_CHEAP_CHECKS, _DEAR_CHECKS, _RIM_SHARE = 512, 24, 0.25
_FEWEST_CHECKS = 3
# Unseen points need only meet the tolerance, which is at least this far above the target.
_GRACE = 1.4
# Along a line, so many of the worst local maxima are closed in on, so many times: a resonance can be narrow.
_PEAKS, _CLIMBS = 12, 3


def _near_peaks(space: ParameterSpace, ps: np.ndarray, badness: np.ndarray) -> np.ndarray:
    order = np.argsort(space.coordinates(ps).sum(axis=1), kind="stable")
    ps, badness = ps[order], badness[order]
    peaks = 1 + np.flatnonzero((badness[1:-1] > badness[:-2]) & (badness[1:-1] >= badness[2:]))
    peaks = peaks[np.argsort(-badness[peaks], kind="stable")[:_PEAKS]]
    return np.concatenate([space.between(ps[peaks], ps[peaks + side], 0.4) for side in (-1, 1)])


class Survey:
    """Methods are collective."""

    def __init__(
        self,
        surrogate: Surrogate,
        candidates: Candidates,
        estimators: list[Estimator],
        report: Callable[[TrainingStep], None],
    ) -> None:
        self.surrogate, self.candidates, self.estimators = surrogate, candidates, estimators
        self.store, self.comm = surrogate.store, surrogate.store.problem.rows.comm
        #: Called after each snapshot.
        self.report = report
        #: The last unseen points that passed, with their badness.
        self.passed = candidates.points[:0], candidates.bounds[:0]
        self._units, self._safety = self.store.units, self.store.calibrator.safety

    @property
    def members(self) -> np.ndarray:
        """The indices of the candidates in this region."""
        return np.flatnonzero(inside(self.surrogate.box, self.candidates.points))

    @property
    def along_line(self) -> bool:
        """Whether the parameter varies along one axis only."""
        return np.count_nonzero(self.surrogate.space.high > self.surrogate.space.low) <= 1

    def unfinished(self) -> np.ndarray:
        members = self.members
        return members[self.candidates.badness(members) > 0]

    def assess(self, ps: np.ndarray, named: np.ndarray | bool = False) -> np.ndarray:
        """(points, estimators): the badness in the present basis. A point that is not finite fails."""
        if not len(ps):
            return self.candidates.bounds[:0]
        examination = self.surrogate.examine(ps, np.broadcast_to(named, len(ps)))
        found = [each.badness(self.surrogate.model, ps, examination) for each in self.estimators]
        bounds = on_first(self.comm, lambda: np.fmin(np.column_stack(found), WORST))
        for k in np.flatnonzero(~np.isfinite(examination[0].measures[-1])):
            self.candidates.fail(ps[k], Reason.DIVERGED_NAN, "A(p) or b(p) holds NaN or infinity")
            bounds[k] = 0
        return bounds

    def assess_again(self, p: Any) -> np.ndarray:
        """`assess` for one point, at no cost if it has been examined in the present basis."""
        (examination, k), ps = self.surrogate.recall(p)
        found = [each.badness(self.surrogate.model, ps, examination)[k] for each in self.estimators]
        return on_first(self.comm, lambda: np.fmin(found, WORST))

    def measure(self, members: np.ndarray) -> np.ndarray:
        """Bring some candidates' bounds up to date, and return their badness."""
        candidates = self.candidates
        candidates.bounds[members] = self.assess(candidates.points[members], candidates.named[members])
        return candidates.badness(members)

    def shaken(self) -> bool:
        """Whether new units or a failed test have put the bounds in doubt. They are then raised."""
        store, safety = self.store, self.store.calibrator.safety
        growth = float((safety / self._safety).max())
        if store.units is not self._units:
            self.candidates.reopen(slice(None))
        elif growth > 1.2:
            self.candidates.bounds = np.minimum(growth * self.candidates.bounds, 2 * WORST)
        else:
            self._safety = np.minimum(safety, self._safety)
            return False
        self._units, self._safety = store.units, safety
        return True

    def worst(self) -> int | None:
        """The index of a candidate that is unfinished and about the worst, away from failed solves."""
        members = self.members
        badness = self.candidates.badness(members)
        order = np.argsort(-badness, kind="stable")[: np.count_nonzero(badness)]
        stale, badness = members[order], badness[order]
        if len(stale):
            self.surrogate.refresh(self.candidates.points[stale[0]])
        near = self.candidates.near_failure(self.candidates.places[stale])
        # The edge of a range that cannot be solved is approached from the good side.
        order, size = np.argsort(-near, kind="stable"), self.surrogate.batch
        stale, badness, near = stale[order], badness[order], near[order]
        for count, start in enumerate(range(0, len(stale), size), 1):
            seen = start + size
            badness[start:seen] = self.measure(stale[start:seen])
            best = np.lexsort((-badness[:seen], np.where(badness[:seen] > 0, -near[:seen], 0)))[0]
            if badness[best] > 0 and (
                count >= _MOST_BATCHES or 2 * badness[best] >= badness[seen:].max(initial=0.0)
            ):
                return int(stale[best])
        return None

    def fresh_pass(self, seed: int, allowed: int) -> bool:
        """Spend an allowance of assemblies on points that have waited, and on unseen ones."""
        candidates, members = self.candidates, self.members
        waiting = np.count_nonzero(candidates.waiting[members] & ~candidates.closed[members])
        unseen = int(np.clip(max(allowed // 3, allowed - waiting), _FEWEST_CHECKS, _DEAR_CHECKS))
        step = self.surrogate.batch
        for done in range(0, min(waiting, allowed - unseen), step):
            if self.measure(candidates.take_up(members, min(step, allowed - unseen - done))).any():
                return False
        return self.unseen_pass(seed, unseen)

    def unseen_pass(self, seed: int, count: int = _DEAR_CHECKS) -> bool:
        """Try fresh points between the others and on the rim of their box. Those that fail join them."""
        candidates, surrogate, problem = self.candidates, self.surrogate, self.store.problem
        surrogate.refresh(candidates.points[0])
        count = _CHEAP_CHECKS if surrogate.cheap else count
        count = min(count, (32 if self.along_line else 16) * surrogate.batch)
        ps = on_first(
            self.comm, lambda: self._unseen(count, seed, 2 + self.store.full.solves + len(candidates.points))
        )
        ps = problem.defined(ps) if isinstance(problem, SplitProblem) else ps
        ps = ps[np.isinf(candidates.near_failure(candidates.place(ps)))]
        bounds = self.assess(ps)
        for _ in range(_CLIMBS if surrogate.cheap and self.along_line and len(ps) else 0):
            near = on_first(self.comm, partial(_near_peaks, surrogate.space, ps, bounds.max(axis=1)))
            near = problem.defined(near) if isinstance(problem, SplitProblem) else near
            ps, bounds = np.concatenate([ps, near]), np.vstack([bounds, self.assess(near)])
        badness = candidates.worth(bounds, candidates.place(ps))
        missed = (badness > 0) & (badness.max(initial=0.0) > _GRACE * candidates.target)
        candidates.add(ps[missed], bounds[missed])
        self.passed = (ps[:0], bounds[:0]) if missed.any() else (ps, bounds)
        return not missed.any()

    def _unseen(self, count: int, seed: int, stream: int) -> np.ndarray:
        space, box, known = self.surrogate.space, self.surrogate.box, self.candidates.points
        named, draws = known[self.candidates.named], 4 * len(self.store.regions) - 3
        rim = round(_RIM_SHARE * count) if fills_box(space, named) else 0
        # Drawn among all points, so that the gaps across a region's boundary are tried too.
        between = scattered(space, distinct(known), draws * (count - rim), seed, stream)
        between = between[inside(box, between)]
        found = between[:: max(1, len(between) // (count - rim))]
        if rim:
            outer = on_rim(space, named, rim * len(self.store.regions), seed, stream)
            found = np.concatenate([found, outer[inside(box, outer)]])
        return distinct(np.concatenate([known, found]))[len(distinct(known)) :]

    def distances(self, places: np.ndarray, ps: list[Any]) -> np.ndarray:
        """From each place to the nearest of some parameters."""
        others = self.candidates.place(np.array(ps).reshape(len(ps), *self.candidates.points.shape[1:]))

        def find() -> np.ndarray:
            found = np.full(len(places), np.inf)
            for other in others:
                found = np.minimum(found, np.linalg.norm(places - other, axis=1))
            return found

        return on_first(self.comm, find)
