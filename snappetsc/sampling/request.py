"""What a sampler is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..online.cells import Sample
from ..parallel.collectives import Comm, on_first, total
from ..problems.tall import stored
from .anchor import Anchor, whitening
from .scoring import RowScorer

# Every row gets this share of the total score on top of its own, for what no anchor shows.
_UNIFORM_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SamplingRequest:
    """The argument of a sampler given to ``SNAP.register``.

    A sampler runs on all ranks. It returns global row indices, or the pair (rows, weights); the rows
    that the ranks return are joined.
    """

    #: The mpi4py communicator.
    comm: Comm
    #: The number of rows over all ranks, and the global index of this rank's first.
    size: int
    first_row: int
    #: r, and the number of rows that ``-snap_oversampling`` asks for.
    basis_size: int
    count: int
    seed: int
    #: The anchor p.
    parameter: Any
    #: This rank's rows of A(p) X at the anchor; of [A(p) X, b(p)] under ``-snap_pivot_rhs``.
    matrix: np.ndarray
    #: This rank's rows of an orthonormal basis of the numerical range of that matrix.
    orthonormal: np.ndarray


class RowRequest:
    """The argument of the built-in samplers, which forms only what they ask for. Methods are collective."""

    def __init__(
        self,
        scorer: RowScorer,
        p: Any,
        others: np.ndarray,
        probes: np.ndarray,
        count: int,
        seed: int,
        with_rhs: bool,
    ) -> None:
        layout = scorer.problem.rows
        self.comm: Comm = layout.comm
        self.layout = layout
        self.size, self.first_row = layout.size, layout.start
        self.basis_size, self.count = scorer.size, count
        self.seed = seed
        self.parameter = p
        self.scorer = scorer
        self._others = others
        self.probes = probes
        self._with_rhs = with_rhs
        self._scores: np.ndarray | None = None

    def public(self) -> SamplingRequest:
        sizes = (self.size, self.first_row, self.basis_size, self.count)
        return SamplingRequest(
            self.comm, *sizes, self.seed, self.parameter, self.matrix(), self.orthonormal()
        )

    def matrix(self) -> np.ndarray:
        """This rank's rows of A(p) X at the anchor; of [A(p) X, b(p)] under ``-snap_pivot_rhs``."""
        return stored(self.anchor().matrix)[:, : self.width()]

    def orthonormal(self) -> np.ndarray:
        """This rank's rows of an orthonormal basis of the numerical range of ``matrix()``."""
        factor = self.scorer.factor(self.parameter)[:, : self.width()]
        return self.anchor().times(on_first(self.comm, lambda: whitening(factor)))

    def anchor(self) -> Anchor:
        return self.scorer.anchor(self.parameter)

    def width(self) -> int:
        return self.basis_size + self._with_rhs * (self.scorer.problem.rhs_shape or (1,))[0]

    def include(self, ps: np.ndarray) -> None:
        """Raise each row's score to the one that it has at these further anchors."""
        if self._scores is None:
            # The anchor is a snapshot. Unless the problem is rectangular, its residual is the solver's error.
            rectangular = self.scorer.problem.columns.size < self.size
            self._scores = self.scorer.scores(self.parameter, rectangular)
            ps = np.concatenate([self._others, ps])
        for p in ps:
            np.maximum(self._scores, self.scorer.scores(p, True), out=self._scores)

    def scores_without(self, rows: np.ndarray, uniform_share: float = _UNIFORM_SHARE) -> np.ndarray:
        """The score of each local row, with zeros for the given global rows."""
        self.include(self._others[:0])
        assert self._scores is not None
        scores = self._scores + max(uniform_share * total(self.comm, self._scores.sum()), 1e-3) / self.size
        scores[self.scorer.problem.rows.owned(rows)] = 0
        return scores

    def excess(self, sample: Sample) -> np.ndarray:
        """At each probe, the residual with this sample over the best in the basis."""
        scorer = self.scorer
        evaluate = scorer.problem.restrict(sample.rows, scorer.basis, self.parameter)
        return scorer.compare(sample, evaluate, self.probes)[0]
