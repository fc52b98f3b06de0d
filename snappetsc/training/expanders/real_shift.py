"""For a pencil like K + i w M, the factors of K + w M: real, definite, and as good for substitutions."""

import numpy as np

from ...errors import SnapshotError
from ...online.parameters import parameter_key
from ...parallel.collectives import on_first, together
from ...problems.petsc_data import IS_COMPLEX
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

    def _stand_in(self, survey: Survey, p: np.ndarray) -> np.ndarray | None:
        """The real coefficients for p, if they are worth factorising."""
        store, problem = survey.store, survey.store.problem
        usable = store.full.at_once == 1 and store.full.solver.takes_any_matrix and not self._failed
        if not (usable and isinstance(problem, SplitProblem) and problem.sparse is not None):
            return None
        theta = coefficients_at(problem.theta, p, problem.rows)
        real = not any(
            map(
                np.iscomplexobj,
                [survey.surrogate.region.q.array, *(term.data for term in problem.sparse.own)],
            )
        )
        if not (real and np.iscomplexobj(theta) and self._substitution.serves(survey)):
            return None
        symmetry = survey.surrogate.projections.symmetry
        return None if symmetry is None else on_first(survey.comm, lambda: symmetry.real_stand_in(theta))

    def foresees(self, survey: Survey, worst: int) -> float:
        """The size that the basis of a band will reach; 0 unless its pencil has real stand-ins.

        Zolotarev's bound gives it: (2 / pi^2) log(4 / tolerance) log(4 kappa) vectors a right-hand side,
        where the ratios of the coefficients vary by the factor kappa (Beckermann and Townsend, 2017).
        """
        problem, candidates = survey.store.problem, survey.candidates
        if not survey.along_line or self._stand_in(survey, candidates.points[worst]) is None:
            return 0.0
        assert isinstance(problem, SplitProblem)
        with together(survey.comm):
            sizes = np.abs(problem.theta(candidates.points[survey.members]))
        goal = survey.store.goal
        tolerance = min(goal.rtol or 1.0, 1.0 if goal.limits is None else goal.limits.pair.min() / 100)

        def bound() -> float:
            logs = np.log(sizes[sizes.all(axis=1)])
            spread = np.ptp(logs - logs[:, :1], axis=0).max() if len(logs) else 0.0
            return float(2 / np.pi**2 * np.log(10 / tolerance) * (np.log(4) + spread))

        return on_first(survey.comm, bound) * (problem.rhs_shape or (1,))[0]

    def expand(self, survey: Survey, worst: int) -> bool:
        store, region, problem = survey.store, survey.surrogate.region, survey.store.problem
        # A narrow band takes half the vectors from its own frequencies, where those cost no more to solve.
        if (IS_COMPLEX and len(store.regions) > 1) or self._stand_in(
            survey, survey.candidates.points[worst]
        ) is None:
            return False
        centre = self._centre(survey, worst)
        if parameter_key(centre) in self._tried or (real := self._stand_in(survey, centre)) is None:
            return False
        assert isinstance(problem, SplitProblem)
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
        store.study(centre, solution, real)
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
