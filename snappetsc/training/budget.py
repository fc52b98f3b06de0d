"""Where the points of a sweep are known: is more training cheaper than solving the rest directly?"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..online.reasons import Reason
from ..online.results import POINT_FIELDS, Sweep
from ..parallel.collectives import from_first, on_first
from ..problems.split import SplitProblem
from ..solvers.many import LARGEST, SmallSystems
from .fallback import Fallback
from .store import SnapshotStore
from .survey import Survey
from .sweeping import Sweeper
from .work import OVERHEAD, Work

# Training may always take the first of these, and the second if it promises to end within that.
_ALWAYS, _SHORT = 0.05, 0.3
# It is first judged at this share of the cost of solving all points directly, and may waste the second share.
_TRIAL, _MOST_WASTED = 0.08, 0.4
# Progress is judged on so many points. A step measures the second number, and each is measured so many times.
_SAMPLE, _POINTS_A_STEP, _PASSES = 12, 30, 3
_MOST_DIGITS = 8
# Near a resonance, the error that rounding leaves can be overestimated this much.
_FAR_BEYOND = 100


class Budget:
    """Methods are collective."""

    def __init__(self, store: SnapshotStore, work: Work, planned: int) -> None:
        self._store, self._work, self._planned = store, work, planned
        self._spent, self._judged_at = 0.0, 0.0
        self._counts = store.full.solves, store.full.substitutions
        #: The share of the points that the basis served when it was last judged.
        self._finished = 1.0
        self._small: tuple[object, SmallSystems] | None = None

    @property
    def small(self) -> SmallSystems | None:
        """The solver for many points, where the choice is ours and the problem suits it."""
        store, problem = self._store, self._store.problem
        alone = (
            problem.rows.comm.size == 1
            and problem.rows.size <= LARGEST
            and store.full.solver.takes_any_matrix
        )
        if not (
            alone and isinstance(problem, SplitProblem) and problem.sparse is not None and self._work.entries
        ):
            return None
        if self._small is None or self._small[0] is not store.units:
            self._small = store.units, SmallSystems(problem.sparse.own, store.scale)
        return self._small[1]

    @property
    def _direct(self) -> float:
        if (small := self.small) is None:
            return self._work.factorisation(not self._work.is_complex)
        return self._work.direct(small.bandwidth if small.banded else None)

    def exhausted(self, survey: Survey) -> bool:
        """Call before each step of training."""
        full, work, size = self._store.full, self._work, survey.surrogate.region.q.count
        solves, substitutions = full.solves - self._counts[0], full.substitutions - self._counts[1]
        self._counts, galerkin = (full.solves, full.substitutions), survey.surrogate.galerkin
        self._spent += solves * (
            work.factorisation(not work.is_complex) + OVERHEAD
        ) + substitutions * work.substitution(size)
        self._spent += _POINTS_A_STEP * work.point(size, galerkin)
        if self._spent < max(_ALWAYS, 1.2 * self._judged_at):
            return False
        whole = self._planned * self._direct
        if self._spent < _TRIAL * whole:
            return False
        self._judged_at, candidates = self._spent, survey.candidates
        sample = survey.members[~candidates.closed[survey.members]][:_SAMPLE]
        badness = survey.measure(sample) / candidates.target
        residuals = np.array([survey.surrogate.residual(p) for p in candidates.points[sample]])
        share = len(survey.members) / len(candidates.points)
        done = self._store.regions.index(survey.surrogate.region) / len(self._store.regions)
        self._finished = done + share * float(np.mean(badness == 0))

        def decide() -> bool:
            # The basis is taken to gain the digits that it lacks as fast as it has gained them so far.
            lacking = np.log10(np.clip(badness, 1, 10.0**_MOST_DIGITS)).mean()
            growth = lacking / max(1e-3, -np.log10(np.clip(residuals, 1e-16, 1)).mean())
            points = self._planned + _PASSES * len(candidates.points)
            to_come = growth * self._spent + points * work.point(
                min(work.size, size * (1 + growth)), galerkin
            )
            wasted = self._spent > max(_SHORT, (_MOST_WASTED + self._finished) * whole)
            return bool(wasted or to_come > max(_SHORT - self._spent, whole))

        return on_first(survey.comm, decide)

    def sweep(self, sweeper: Sweeper, ps: np.ndarray, keep: bool, stopped: bool) -> Fallback:
        """Solve each point by the model or in full. ``stopped`` says that training was cut short."""
        model = sweeper.model
        reduced = self._work.point(max(piece.size for piece in model.pieces), sweeper.galerkin)
        if stopped and len(ps) > 1 and reduced > self._finished * self._direct:
            first = sweeper.sweep(ps[:1], keep)
            arrays = {name: values for name in POINT_FIELDS if (values := getattr(first, name)) is not None}
            blank: dict[str, Any] = {
                name: np.full(
                    (len(ps), *values.shape[1:]),
                    Reason.DIVERGED_COST if name == "reasons" else np.nan,
                    values.dtype,
                )
                for name, values in arrays.items()
            }
            result = replace(first, parameters=ps, **blank)
        else:
            result = sweeper.sweep(ps, keep)
        fallback, failed = (
            Fallback(sweeper, result),
            np.flatnonzero((result.reasons < 0) & ~self._hopeless(sweeper, result)),
        )
        if len(failed):
            fallback.solve(failed, self.small)
        return fallback

    @staticmethod
    def _hopeless(sweeper: Sweeper, result: Sweep) -> np.ndarray:
        """The points at which a direct solve would meet rounding too. Near the tolerance it may not."""
        model, beyond = sweeper.model, np.zeros(len(result.reasons), bool)
        if model.rtol is not None and not (model.limits and model.limits.default):
            beyond = result.residuals > model.rtol
        if model.limits is not None:
            beyond |= (model.relative_errors(result) > _FAR_BEYOND * model.limits.pair).any(axis=1)
        return from_first(sweeper.basis.layout.comm, beyond & (result.reasons == Reason.DIVERGED_ROUNDING))
