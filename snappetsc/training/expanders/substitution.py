"""More vectors from the factors at hand: A(s)^-1 times the residuals of points that are still bad.

A substitution costs a small part of a factorisation, but each gains less than the one before. The factors
are left once the last steps gained less for their cost than their whole cycle has on average, the
factorisation included: that is when a new cycle promises more (Charnov's marginal value theorem).
"""

from collections.abc import Callable

import numpy as np

from ...parallel.collectives import column_norms, on_first, together, total
from ...problems.rhs import SplitRHS
from ...problems.split import SplitProblem
from ...problems.tall import real_if_possible
from ..snapshots import Snapshots
from ..store import SnapshotStore
from ..survey import Survey
from ..work import Work

# Below this many entries a solve is cheap, and snapshots give the smallest basis. A sweep along a line
# that has taken this many goes on with substitutions in any case: they are then nearly as good.
_FEWEST_ENTRIES, _MANY_SNAPSHOTS = 20_000, 24
_MOST_POINTS, _WATCHED = 8, 32
# A direction is left out below this share of the leading one, and a vector below this part outside the basis.
_MINOR, _NEW = 0.03, 1e-11
_LONGEST_REST = 15
# Beyond this multiple of its cost, a new factorisation adds little.
_LONGEST_CYCLE = 2.0


class Substitution:
    def __init__(
        self, store: SnapshotStore, work: Work | None, most_vectors: Callable[[Snapshots], int]
    ) -> None:
        self._store, self._work, self._most = store, work, most_vectors
        #: The number of full solves at which the factors were left, and for how many more they will be.
        self._left_at, self._rest = -1, 0
        self._poor = 0
        #: Whether the factors are at real shifts, which are worth having for their substitutions alone.
        self.needed = False
        #: The points by which progress is judged, with their last residuals and the factors that they lacked.
        self._watched, self._residuals, self._lacking = np.empty(0, int), np.empty(0), np.empty(0)

    def serves(self, survey: Survey) -> bool:
        """Whether the next factors would be used for more than their own solve."""
        work, store, size = self._work, self._store, survey.surrogate.region.q.count
        if work is not None and self.needed:
            return size < self._most(survey.surrogate.region)
        if (
            work is None
            or store.full.solves < self._left_at + self._rest
            or size >= self._most(survey.surrogate.region)
        ):
            return False
        dear = work.entries >= _FEWEST_ENTRIES and work.factorisation() >= work.vector(
            size, survey.surrogate.galerkin
        )
        return dear or (store.count >= _MANY_SNAPSHOTS and survey.along_line)

    def expand(self, survey: Survey, worst: int) -> bool:
        store, region, work = self._store, survey.surrogate.region, self._work
        spent = store.full.solves <= self._left_at + (0 if self.needed else self._rest)
        if spent or not (
            self.serves(survey) and work and store.full.solver.kept == "factors" and region.parameters
        ):
            return False
        # What the snapshot itself gained shows on the points that were watched just before it.
        known = self._left_at == store.full.solves - 1 and np.isin(self._watched, survey.members).all()
        first = self._gain(survey) if known else 0.0
        count = max(_WATCHED // 2, min(_WATCHED, survey.surrogate.batch))
        self._watched, self._lacking = np.union1d(survey.unfinished()[:count], [worst]), np.empty(0)
        self._gain(survey)
        width, galerkin = (
            np.count_nonzero(np.equal(region.owners, region.owners[-1])),
            survey.surrogate.galerkin,
        )
        gains, costs = (
            [first],
            [
                work.factorisation(store.full.solver.real_factors)
                + width * work.vector(region.q.count, galerkin)
            ],
        )
        while self._lacking.any() and region.q.count < self._most(region):
            added = self._step(survey)
            gains.append(self._gain(survey))
            costs.append(added * work.vector(region.q.count, galerkin))
            gains[0] = gains[0] or max(gains[1], 0.0)
            recent = slice(max(1, len(gains) - 2), None)
            enough = not added or sum(costs[1:]) >= _LONGEST_CYCLE * costs[0]
            if enough or sum(gains[recent]) * sum(costs) <= max(0.0, sum(gains)) * sum(costs[recent]):
                # Where snapshots alone would have done better, they are left alone for ever longer.
                if known:
                    self._poor = self._poor + 1 if sum(gains[1:]) * costs[0] < first * sum(costs[1:]) else 0
                self._left_at, self._rest = (
                    store.full.solves,
                    min(2**self._poor - 1, _LONGEST_REST) if known else 0,
                )
                break
        return len(gains) > 1

    def _gain(self, survey: Survey) -> float:
        """The mean number of digits that the watched points lacked and have gained since the last call.

        It goes by residuals, which fall more smoothly than estimates of errors do.
        """
        badness, ps = survey.measure(self._watched), survey.candidates.points[self._watched]
        residuals = np.array([max(survey.surrogate.residual(p), 1e-300) for p in ps])
        before, lacked, self._residuals = self._residuals, self._lacking, residuals
        self._lacking = badness / survey.candidates.target
        if not len(lacked):
            return 0.0
        ratios = np.where(lacked > 0, np.minimum(before / residuals, lacked), 1.0)
        return on_first(survey.comm, lambda: float(np.log10(ratios).mean()))

    def _step(self, survey: Survey) -> int:
        """Returns the number of new basis vectors."""
        store, region, candidates = self._store, survey.surrogate.region, survey.candidates
        assert isinstance(store.problem, SplitProblem)
        badness = candidates.badness(self._watched)
        members, badness = self._watched[badness > 0], badness[badness > 0]
        if survey.along_line:
            # Along a line all residuals lead to nearly the same Krylov space, and near ones do so best.
            members = members[
                [np.argmin(survey.distances(candidates.places[members], region.parameters[-1:]))]
            ]
        else:
            members = members[
                np.argsort(-badness, kind="stable")[
                    : min(_MOST_POINTS, max(1, store.problem.theta.count - 3))
                ]
            ]
        ps, size = candidates.points[members], region.q.count
        vectors = store.full.substitute(self._directions(survey, store.problem, ps))
        if vectors is not None:
            store.attach(region, vectors, _NEW)
            region.landmarks += [
                ps[0],
                candidates.points[self._watched[np.argmax(candidates.badness(self._watched))]],
            ]
        return region.q.count - size

    def _directions(self, survey: Survey, problem: SplitProblem, ps: np.ndarray) -> np.ndarray:
        """The leading singular vectors of the residuals at these points, real if the factors are."""
        assert isinstance(problem.rhs, SplitRHS)
        comm, scale, count = survey.comm, self._store.scale, (problem.rhs_shape or (1,))[0]
        with together(comm):
            theta, phi = problem.theta(ps), problem.rhs.phi(ps)
        x = survey.surrogate.expand(np.hstack([survey.surrogate.answer(p).coefficients for p in ps]))
        rhs = problem.rhs.terms @ np.kron(phi.T, np.eye(count))
        residuals = real_if_possible(comm, problem.termwise(np.repeat(theta, count, axis=0), x) - rhs)
        scaled = residuals if scale is None else residuals * scale[:, np.newaxis]
        # Points count alike, and the right-hand sides of one by their relative residuals.
        norms, sizes = column_norms(
            comm, scaled, rhs if scale is None else rhs * scale[:, np.newaxis]
        ).reshape(2, -1, count)
        sizes = np.where(sizes > 0, sizes, 1.0)
        factors = (1 / sizes / (norms / sizes).max(axis=1, keepdims=True).clip(1e-300)).ravel()
        if np.iscomplexobj(residuals) and self._store.full.solver.real_factors:
            residuals, scaled = (np.hstack([each.real, each.imag]) for each in (residuals, scaled))
            factors = np.tile(factors, 2)
        scaled = scaled * factors
        gram = total(comm, scaled.conj().T @ scaled)

        def leading() -> np.ndarray:
            squares, vectors = np.linalg.eigh(gram)
            return vectors[:, squares >= _MINOR**2 * squares[-1]][:, ::-1][:, : len(ps) * count]

        return residuals @ (factors[:, np.newaxis] * on_first(comm, leading))
