"""The greedy choice of snapshots: enlarge the basis where it is worst, until it is good everywhere."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.reasons import Reason
from ..online.space import ParameterSpace
from ..parallel.collectives import on_first
from ..sampling.points import distinct
from .budget import Budget
from .candidates import Candidates
from .estimators.choice import estimators_for
from .estimators.error import Error
from .expanders.full import FullSolve, take_snapshot
from .expanders.iterative import PartialSolve
from .expanders.protocol import Expander
from .expanders.real_shift import RealShift
from .expanders.substitution import Substitution
from .history import TrainingStep
from .projections.choice import Projections, fully_split
from .reduction import Outputs
from .settings import Settings
from .snapshots import Snapshots
from .sparing import Allowance
from .store import SnapshotStore
from .surrogate import Surrogate
from .survey import Survey
from .work import Work

_MOST_FAILURES, _TESTS = 40, 2
# A region is halved only if it has this many snapshots, and if they vary along at most this many axes or the
# user has set the limit: halving one axis of many leaves the basis nearly as large. Nor does it pay after
# real shifts, whose vectors serve the whole range.
_FEWEST_TO_HALVE, _MOST_AXES = 8, 4
_MOST_VECTORS = 1000
# Sampled rows leave about this much more error in x than all rows do. To choose them twice would be dear.
_SAMPLING_LOSS = 2.0
# A band is halved in advance if it would reach this share of max_basis_size, into at most so many pieces.
_EARLY_SHARE, _MOST_PIECES, _SNAPSHOTS_A_PIECE = 0.55, 12, 8


class Greedy:
    """A weak greedy search (Binev et al., 2011) over some points, region by region. Collective.

    The search in a region stops when

    - each point meets the target, has been solved, or is as good as nearby snapshots are at their own
      parameters; if it must ``confirm``, so does a fresh set of unseen points, and full solves at the worst
      and the most remote of them show that the errors are within their tolerances;
    - the basis outgrows ``max_basis_size``: the region is halved and both halves go on;
    - ``max_snapshots`` is reached, too many solves fail, or the `Budget` ends: the whole search stops.
    """

    def __init__(
        self,
        store: SnapshotStore,
        projections: Projections,
        space: ParameterSpace,
        settings: Settings,
        outputs: Outputs,
        points: np.ndarray,
        confirm: bool,
        report: Callable[[TrainingStep], None],
        planned: int | None,
    ) -> None:
        self.store, self.projections, self._space, self._settings = store, projections, space, settings
        self._outputs, self._confirm, self._report = outputs, confirm, report
        self._estimators = estimators_for(store.goal)
        self.candidates = Candidates(store.problem.rows.comm, space, distinct(points), len(self._estimators))
        for p in filter(store.is_solved, store.parameters):
            self.candidates.close(p)
        self._work = work = Work.of(store, self.candidates.points[0])
        self._modal = False
        self.budget = (
            Budget(store, work, planned) if work and planned and store.problem is store.given else None
        )
        #: Whether the points stand for others between them.
        self._between = planned is None or planned > len(self.candidates.points)
        self._substitution = Substitution(store, work, self._most_vectors)
        self._allowance = None
        if confirm and not fully_split(store.problem):
            self._allowance = Allowance(store.problem, settings.assemblies_per_solve)
            self.candidates.hold_back()
            if store.goal.names_errors and settings.type != "apsnap":
                self.candidates.target /= _SAMPLING_LOSS
        self._real_shift = RealShift(self._substitution)
        #: The ways to a snapshot, cheapest first.
        self._expanders: list[Expander] = [
            self._real_shift,
            PartialSolve(),
            FullSolve(settings.max_snapshots),
        ]
        self.most_snapshots = settings.max_snapshots
        #: Why the whole search stopped short, if it did.
        self.stopped: Reason | None = None

    def run(self) -> None:
        store, finished = self.store, 0
        while finished < len(store.regions) and self.stopped is None:
            box = store.regions[finished].box
            surrogate = Surrogate(
                store, self.projections, box, self._space, self._outputs, self._settings.kernel
            )
            survey = Survey(surrogate, self.candidates, self._estimators, self._report)
            if (cut := self._search(survey)) is None:
                self.candidates.add(survey.passed[0], np.minimum(survey.passed[1], self.candidates.target))
                finished += 1
            else:
                self.candidates.reopen(survey.members)
                store.halve(surrogate.region, *cut)
        self._confirm &= self.stopped is not None  # a further run only adds to a basis that has passed

    def _search(self, survey: Survey) -> tuple[int, np.ndarray] | None:
        """Returns an axis, and parameters that a cut across it should halve; None once all is done."""
        confirmed, tests = not self._confirm, 0
        while self.stopped is None:
            confirmed &= not (survey.shaken() and self._confirm)
            if (allowance := self._allowance) is not None:
                self.candidates.take_up(survey.members, allowance.for_search(self.store.count))
            region, worst = survey.surrogate.region, survey.worst()
            self._modal = self._work is not None and self._work.modal(survey.surrogate.galerkin)
            if worst is None and not confirmed and allowance is not None:
                confirmed = survey.fresh_pass(self._settings.seed, allowance.for_tests(self.store.count))
            elif worst is None and not confirmed:
                confirmed = not self._between or survey.unseen_pass(self._settings.seed)
            elif worst is None:
                if (
                    tests * len(self.store.regions) >= _TESTS
                    or (p := self._untested(survey, remote=tests > 0)) is None
                ):
                    region.tested = region.q.count if tests else region.tested
                    return None
                tests = tests + 1 if self._passes(survey, p) else 0
            elif (
                region.q.count >= self._settings.max_basis_size and (axis := self._widest(region)) is not None
            ):
                return axis, np.array(region.parameters)
            elif not region.parameters and self._too_wide(survey, worst):
                return int(np.argmax(self._space.high > self._space.low)), self.candidates.points[
                    survey.members
                ]
            else:
                confirmed = not self._confirm
                self._expand(survey, worst)
        return None

    def _expand(self, survey: Survey, worst: int) -> None:
        if self.budget is not None and self.store.count and self.budget.exhausted(survey):
            self.stopped = Reason.DIVERGED_COST
            return
        if self._substitution.expand(survey, worst):
            return
        if self.store.count >= self.most_snapshots:
            self.stopped = Reason.DIVERGED_SNAPSHOT_LIMIT
            return
        any(expander.expand(survey, worst) for expander in self._expanders)
        failed = sum(reason == Reason.DIVERGED_FULL_SOLVE for _, reason, _ in self.candidates.failures)
        if failed >= min(_MOST_FAILURES, max(5, self.most_snapshots)):
            self.stopped = Reason.DIVERGED_FULL_SOLVE
        candidates = self.candidates
        if not self.store.count and len(candidates.failures) >= _MOST_FAILURES + candidates.named.sum():
            self.stopped = self.stopped or candidates.failures[-1][1]  # unseen points would never run out

    def _untested(self, survey: Survey, remote: bool) -> Any:
        """The point with the worst estimated error, or the one farthest from all snapshots, if one is due."""
        store, candidates, region = self.store, self.candidates, survey.surrogate.region
        due = self._confirm and store.goal.holds_errors and region.tested != region.q.count
        if not due or store.count >= self.most_snapshots or not region.q.count:
            return None
        members = survey.members
        members = members[~candidates.closed[members]]
        ps = np.concatenate([survey.passed[0], candidates.points[members]])
        bounds = np.vstack([survey.passed[1], candidates.bounds[members]])
        places = candidates.place(ps)
        scores = survey.distances(places, region.parameters)
        usable = np.flatnonzero((scores > 0) & np.isinf(candidates.near_failure(places)))
        if not len(usable):
            return None
        if not remote:
            scores = bounds[:, [isinstance(each, Error) for each in self._estimators]].max(axis=1)
            if survey.surrogate.cheap:  # the candidates' bounds may be old
                usable = usable[np.argsort(-scores[usable], kind="stable")[: survey.surrogate.batch]]
                scores[usable] = survey.assess(ps[usable])[
                    :, [isinstance(each, Error) for each in self._estimators]
                ].max(axis=1)
        return ps[usable[np.argmax(scores[usable])]]

    def _passes(self, survey: Survey, p: Any) -> bool:
        """Whether the true errors at p are within tolerances or estimates. A failed solve shows nothing."""
        limits = self.store.goal.limits
        with suppress(SnapshotError):
            true = take_snapshot(survey, p)
            return true is not None and limits is not None and bool((true <= limits.pair).all())
        return True

    def _too_wide(self, survey: Survey, worst: int) -> bool:
        """Whether a band had better be halved before its first snapshot, since work grows as r squared."""
        room = _SNAPSHOTS_A_PIECE * (len(self.store.regions) + 1) <= min(
            self.most_snapshots, len(self.candidates.points)
        )
        room &= len(self.store.regions) < _MOST_PIECES and len(survey.members) >= 2 * _SNAPSHOTS_A_PIECE
        size = self._real_shift.foresees(survey, worst)
        if self._modal:  # growing by copies would touch twice the memory
            survey.surrogate.region.q.reserve(min(int(1.5 * size), _MOST_VECTORS))
        return room and not self._modal and size > _EARLY_SHARE * self._settings.max_basis_size

    def _most_vectors(self, region: Snapshots) -> int:
        """The size at which substitutions end."""
        limit = self._settings.max_basis_size
        if self._widest(region) is not None:
            return limit
        return (
            _MOST_VECTORS if limit == Settings.max_basis_size else limit // 4
        )  # room for snapshots to halve

    def _widest(self, region: Snapshots) -> int | None:
        """The axis along which the region's snapshots vary most, if there are enough to halve."""
        ps = distinct(np.array(region.parameters))
        if len(ps) < _FEWEST_TO_HALVE:
            return None
        spreads = on_first(self.store.problem.rows.comm, lambda: self._space.coordinates(ps).std(axis=0))
        pays = np.count_nonzero(spreads) <= _MOST_AXES and not self._substitution.needed
        pays &= not self._modal
        pays |= self._settings.max_basis_size != Settings.max_basis_size
        return int(np.argmax(spreads)) if pays and spreads.max() > 0 else None
