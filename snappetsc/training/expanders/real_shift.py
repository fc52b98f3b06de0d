"""For a pencil like K + i w M, the factors of K + w M: real, definite, and as good for substitutions."""

import numpy as np

from ...errors import SnapshotError
from ...online.parameters import parameter_key
from ...parallel.collectives import on_first
from ...problems.rhs import coefficients_at
from ...problems.split import SplitProblem
from ...sampling.points import median
from ..history import TrainingStep
from ..snapshots import FINE_RANK_TOLERANCE
from ..survey import Survey
from .substitution import Substitution


class RealShift:
    def __init__(self, substitution: Substitution) -> None:
        self._substitution, self._failed = substitution, False
        self._tried: set[bytes] = set()

    def expand(self, survey: Survey, worst: int) -> bool:
        store, region, problem = survey.store, survey.surrogate.region, survey.store.problem
        usable = (
            store.full.at_once == 1
            and store.full.solver.takes_any_matrix
            and not np.iscomplexobj(region.q.array)
        )
        if self._failed or not (
            usable and self._substitution.serves(survey) and isinstance(problem, SplitProblem)
        ):
            return False
        p = survey.candidates.points[worst]
        if not np.iscomplexobj(coefficients_at(problem.theta, p, problem.rows)):
            return False
        symmetry, centre = survey.surrogate.projections.symmetry, self._centre(survey, worst)
        if (
            symmetry is None
            or problem.sparse is None
            or any(np.iscomplexobj(term.data) for term in problem.sparse.own)
        ):
            return False
        theta = coefficients_at(problem.theta, centre, problem.rows)
        if (
            parameter_key(centre) in self._tried
            or (real := on_first(survey.comm, lambda: symmetry.real_stand_in(theta))) is None
        ):
            return False
        self._tried.add(parameter_key(centre))
        residual = survey.surrogate.answer(centre).residual
        try:
            solution = store.full.solve(
                centre, None, problem.combination(real, problem.rhs.local(centre)), True
            )
        except SnapshotError:
            self._failed, self._substitution.needed = True, False
            return False
        region.real = self._substitution.needed = True
        store.study(centre, solution, stand_in=True)
        store.add(centre, solution.values, FINE_RANK_TOLERANCE)
        survey.report(TrainingStep(centre, residual, store.size))
        return True

    @staticmethod
    def _centre(survey: Survey, worst: int) -> np.ndarray:
        """The middle of the unfinished points that are nearer to the worst than to any snapshot."""
        candidates, members = survey.candidates, survey.unfinished()
        to_worst, to_others = (
            survey.distances(candidates.places[members], ps)
            for ps in ([candidates.points[worst]], survey.surrogate.region.parameters)
        )
        return on_first(
            survey.comm,
            lambda: median(survey.surrogate.space, candidates.points[members[to_worst <= to_others]]),
        )
