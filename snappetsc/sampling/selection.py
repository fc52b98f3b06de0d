"""Runs a sampler at its anchors, and adds the rows that the residual estimate needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..online.cells import Sample
from ..online.space import ParameterSpace
from ..parallel.collectives import from_first, on_first, total
from ..problems.protocol import Restriction
from ..problems.split import SplitProblem
from . import points
from .balance import balanced
from .priority import priority_sample
from .request import RowRequest
from .scoring import RowScorer

ANCHOR_TYPES = ("spread", "median", "nearest", "union")

# Anchors between the snapshots, and all probes. A probe costs an evaluation of the whole problem, unless
# the problem is split; then the checks at the probes find what few anchors miss. Otherwise each gap wants
# an anchor: the rows that a moving feature touches in one gap matter in no other.
_ANCHORS, _PROBES = 32, 16
_SPLIT_ANCHORS, _SPLIT_PROBES = 4, 192
_UNION_ANCHORS = 5

_FEWEST_CHECK_ROWS = 48
_CHECK_UNIFORM_SHARE, _CHECK_RHS_SHARE = 0.5, 0.3
# The interval of an estimate: at least this factor, and this margin over the worst miss at the probes.
_LEAST_SPREAD, _SPREAD_MARGIN = 3.0, 1.5


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows for the parameters near ``centre``."""

    centre: np.ndarray
    sample: Sample
    #: The weight of each row in the residual estimate, or None if there is no estimate.
    check_weights: np.ndarray | None = None
    spread: float = 1.0


class Selector:
    """Chooses rows for one basis. All methods are collective."""

    def __init__(
        self,
        scorer: RowScorer,
        space: ParameterSpace,
        snapshots: np.ndarray,
        count: int,
        seed: int,
        with_rhs: bool,
    ) -> None:
        self._scorer, self._space = scorer, space
        self._snapshots = points.distinct(snapshots)
        self._arguments = (count, seed, with_rhs)
        # Distances tie on a regular grid, and rounding then picks the points: so one rank picks for all.
        self._comm = scorer.problem.rows.comm
        self.median, others, probes = on_first(self._comm, self._points)
        self._others = self._defined(others)
        self._probes = np.concatenate([self._others, self._defined(probes)])

    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The median snapshot, the other anchors, and the further probes. Not collective."""
        scorer, space, snapshots = self._scorer, self._space, self._snapshots
        median, middles = points.median(space, snapshots), points.gaps(space, snapshots)
        others = points.spread_out(space, middles, median, _SPLIT_ANCHORS if scorer.cheap else _ANCHORS)
        count = _PROBES if not scorer.cheap else _SPLIT_PROBES if scorer.size <= 64 else _SPLIT_PROBES // 4
        extra = [
            middles,
            points.gaps(space, snapshots, (0.2, 0.8)),
            points.scattered(space, snapshots, count, 0, 0),
        ]
        if not scorer.cheap and len(middles) >= _PROBES // 4:
            count = len(others) + min(len(middles), _PROBES // 2)
        probes = points.spread_out(space, np.concatenate(extra), median, count - len(others))
        if not (seen := scorer.problem.kept.seen) or len(snapshots) < 2:
            return median, others, probes
        # A point that has been assembled already serves as well as a new one nearby.
        others, probes = points.moved_to(space, snapshots, np.array(list(seen.values())), others, probes)
        return median, others, probes

    def _defined(self, ps: np.ndarray) -> np.ndarray:
        """Without the points, which the user never asked for, where a coefficient has a pole."""
        problem = self._scorer.problem
        return problem.defined(ps) if isinstance(problem, SplitProblem) else ps

    def _near(self, p: np.ndarray) -> RowRequest:
        """A request at one snapshot, with the closest probes."""
        places = self._space.coordinates(self._probes) - self._space.coordinates(np.array([p]))
        order = np.argsort(np.linalg.norm(places, axis=1), kind="stable")
        closest = self._probes[from_first(self._comm, order)]
        near = closest[: max(2, len(closest) // len(self._snapshots))]
        return RowRequest(self._scorer, p, near[[0, -1]] if len(near) > 2 else near, near, *self._arguments)

    def select(
        self, sampler: Callable[[RowRequest], Sample], anchor_type: str, estimate: str
    ) -> list[Selection]:
        """``estimate`` is "never", "always", or "oversampled" to leave an interpolating sample as it is.

        "errors" is "always", with the weights of a large enough sample balanced for a small error in x.
        """
        if anchor_type == "nearest":
            requests = map(self._near, self._snapshots)
            return [self._finish(request, sampler(request), estimate) for request in requests]
        others = self._others[:0] if anchor_type == "median" else self._others
        request = RowRequest(
            self._scorer, self.median, others, self._probes if len(others) else others, *self._arguments
        )
        if anchor_type != "union":
            sample = sampler(request)
        else:
            anchors = points.spread_out(self._space, self._snapshots, self.median, _UNION_ANCHORS - 1)
            anchors = points.distinct(
                np.concatenate([np.array([self.median]), from_first(self._comm, anchors)])
            )
            sample = _union([sampler(self._near(p)) for p in anchors])
        request.probes = self._probes
        return [self._finish(request, sample, estimate)]

    def _finish(self, request: RowRequest, sample: Sample, estimate: str) -> Selection:
        """Add check rows, which the fit never sees.

        The squared residual is the sum over the fitted rows, which is known, plus the sum over all others,
        of which a weighted sample of those others gives an unbiased estimate.
        """
        if estimate == "never" or (
            estimate == "oversampled" and len(sample.rows) <= request.width() < request.size
        ):
            return Selection(request.parameter, sample)
        scores = _with_rhs(request, request.scores_without(sample.rows, _CHECK_UNIFORM_SHARE))
        count = max(_FEWEST_CHECK_ROWS, request.basis_size)
        rows, weights = priority_sample(
            request.comm, request.first_row, scores, count, request.seed, stream=1
        )
        every = np.concatenate([sample.rows, rows])
        check_weights = Sample.sorted(every, np.concatenate([np.ones(len(sample.rows)), weights])).weights
        sample = Sample.sorted(every, np.concatenate([sample.weights, np.zeros(len(rows))]))
        evaluate = self._scorer.problem.restrict(sample.rows, self._scorer.basis, request.parameter)
        if estimate == "errors" and np.count_nonzero(sample.weights) >= 2 * request.basis_size:
            sample = self._balanced(sample, evaluate, request.probes)
        miss = self._scorer.compare(sample, evaluate, request.probes, check_weights)[1].max(initial=1.0)
        return Selection(
            request.parameter, sample, check_weights, max(_LEAST_SPREAD, _SPREAD_MARGIN * min(miss, 1e100))
        )

    def _balanced(self, sample: Sample, evaluate: Restriction, probes: np.ndarray) -> Sample:
        scorer = self._scorer
        if not len(probes):
            return sample
        with np.errstate(all="ignore"):
            stack = evaluate(probes) * scorer.row_scales(sample.rows)[:, np.newaxis]
        factors = scorer.factors(probes)
        return Sample(
            sample.rows, on_first(self._comm, lambda: balanced(sample.weights, stack, factors, scorer.size))
        )


def _with_rhs(request: RowRequest, scores: np.ndarray) -> np.ndarray:
    """Raise the scores where b is large: the same rows estimate ||b||, and could miss a sparse b."""
    size, sizes = request.basis_size, np.zeros(len(scores))
    peaks = np.abs(request.scorer.factor(request.parameter)[:, size:]).max(axis=0)
    for rows, block in request.anchor().matrix.blocks():
        sizes[rows] = (np.abs(block[:, size:] / np.where(peaks > 0, peaks, 1.0)) ** 2).sum(axis=1)
    sizes[scores == 0] = 0
    whole, rhs = total(request.comm, [scores.sum(), sizes.sum()])
    return scores + _CHECK_RHS_SHARE * whole * (sizes / rhs) if 0 < rhs < np.inf else scores


def _union(samples: list[Sample]) -> Sample:
    """All the rows. Weighted samples are averaged, so that their sums of squares stay unbiased."""
    rows, places = np.unique(np.concatenate([sample.rows for sample in samples]), return_inverse=True)
    weights = np.concatenate([sample.weights for sample in samples])
    if (weights == 1).all():
        return Sample.unweighted(rows)
    return Sample(rows, np.sqrt(np.bincount(places, weights**2) / len(samples)))
