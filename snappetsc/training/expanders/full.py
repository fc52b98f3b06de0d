"""A full solve at the worst point. It tests the reduced solution there before it joins the basis."""

from typing import Any

import numpy as np

from ...errors import SnapshotError
from ...online.reasons import Reason
from ...solvers.full import NotFiniteSystem
from ..history import TrainingStep
from ..snapshots import FINE_RANK_TOLERANCE
from ..survey import Survey


def take_snapshot(survey: Survey, p: Any) -> np.ndarray | None:
    """Returns the true errors that the reduced solution had beyond its estimates, if it had estimates."""
    store, surrogate, ps = survey.store, survey.surrogate, np.array([p])
    answer, units = surrogate.answer(p, errors=True), store.units
    before, reduced, true = survey.assess_again(p), surrogate.expand(answer.coefficients), None
    survey.candidates.close(p)
    solution = store.full.solve_once(p, reduced if len(answer.coefficients) else None)
    solution = store.full.sharpened(solution, store.goal)
    store.study(p, solution)
    if answer.estimate is not None and store.units is units:
        true = store.calibrator.test(solution.values, reduced, answer.estimate, surrogate.model)
        true = np.where(true > answer.estimate.relative[0], true, 0.0)
    size = store.size
    store.add(p, solution.values, FINE_RANK_TOLERANCE, exact=True)
    survey.report(TrainingStep(p, answer.residual, store.size))
    # To measure a point of a problem with no split form is dear, and would show little more.
    after = before if store.size == size else survey.assess(ps)[0] if surrogate.cheap else 0.0
    least = np.array([each.of_full_solve(solution.residual) for each in survey.estimators])
    survey.candidates.note_snapshot(p, before, np.maximum(after, least))
    return true


class FullSolve:
    def __init__(self, most_snapshots: int) -> None:
        self._most = most_snapshots

    def expand(self, survey: Survey, worst: int) -> bool:
        """With groups of ranks, a solution is dropped if those before it have finished its point."""
        candidates = survey.candidates
        chosen = self._batch(survey, worst)
        for p in survey.store.full.ahead(candidates.points[chosen]):
            ps = np.array([p])
            if (
                np.array_equal(p, candidates.points[worst])
                or candidates.worth(survey.assess(ps), candidates.place(ps))[0]
            ):
                try:
                    take_snapshot(survey, p)
                except SnapshotError as error:
                    unsolved = (
                        Reason.DIVERGED_NAN
                        if isinstance(error, NotFiniteSystem)
                        else Reason.DIVERGED_FULL_SOLVE
                    )
                    candidates.fail(p, unsolved, str(error))
        candidates.closed[chosen] = True
        return True

    def _batch(self, survey: Survey, worst: int) -> list[int]:
        """The worst point, and for further groups bad ones that lie far from it and from all snapshots."""
        store, candidates, chosen = survey.store, survey.candidates, [worst]
        while len(chosen) < min(store.full.at_once, self._most - store.count):
            members = survey.unfinished()
            excess = (
                np.minimum(candidates.badness(members), candidates.bounds[worst].max()) / candidates.target
            )
            distances = survey.distances(
                candidates.places[members], [*store.parameters, *candidates.points[chosen]]
            )
            scores = np.frexp(excess)[1] * distances
            if not scores.max(initial=0.0) > 0:
                break
            chosen.append(int(members[np.argmax(scores)]))
        return chosen
