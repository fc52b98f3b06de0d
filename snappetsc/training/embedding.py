"""How well a set of sampled rows embeds the range of A(p) X: the singular values behind the bounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..kernel.pencil import Pencil
from ..online.cells import Sample
from ..online.results import relative
from ..parallel.collectives import from_first, largest
from ..parallel.gram_schmidt import extend
from ..parallel.tsqr import local_r
from ..problems.rhs import SplitRHS, coefficients_at
from ..problems.split import SplitProblem
from ..problems.tall import scaled
from ..sampling.scoring import RowScorer
from .projections.residual_terms import r_factor
from .store import SnapshotStore
from .sweeping import Sweeper

# Singular values and residuals below this, relative to the terms that they come from, are rounding error.
_ROUNDING = 100 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Spectrum:
    """At one parameter. Singular values at the level of rounding are given as 0."""

    #: sigma_min(A(p) Q) and sigma_min(S U(p)).
    image: float
    sampled: float
    #: The condition number of S on the range of [A(p) Q, b], at worst over b; None if some b adds nothing.
    condition: float | None
    best_residual: float


class _Image:
    """The R factors of the row-scaled [A(p) Q, b(p)], for one basis."""

    def __init__(self, store: SnapshotStore, basis: np.ndarray, orthonormal: bool) -> None:
        problem, comm = store.problem, store.problem.rows.comm
        if not orthonormal and basis.shape[1]:
            basis = extend(comm, basis[:, :0], basis, 0.0)[0]
        self.scorer = RowScorer(problem, basis, store.scale, None)
        self.pencil: Pencil | None = None
        if isinstance(problem, SplitProblem):
            whole = scaled(problem.terms_image(basis, with_rhs=True), store.scale)
            self.pencil = problem.pencil(r_factor(problem, whole))

    def factor(self, p: Any) -> np.ndarray:
        """Not kept, unlike the scorer's: there may be thousands of parameters."""
        problem, pencil = self.scorer.problem, self.pencil
        if pencil is None or not isinstance(problem, SplitProblem) or not isinstance(problem.rhs, SplitRHS):
            return r_factor(problem, self.scorer.anchor(p).matrix)
        theta, phi = (coefficients_at(each, p, problem.rows) for each in (problem.theta, problem.rhs.phi))
        small = np.hstack([np.tensordot(theta, pencil.terms, 1), np.tensordot(phi, pencil.rhs, 1)])
        return local_r([small], small.shape[1], small.dtype)


class Embedding:
    """One set of weighted rows S, with the basis Q that it serves. Methods are collective."""

    def __init__(self, image: _Image, sample: Sample | None, snapshots: np.ndarray) -> None:
        """No sample stands for all rows."""
        scorer = self._scorer = image.scorer
        self._image, self.snapshots = image, snapshots
        #: For a split operator, small matrices whose combinations have the norms of those of the A_k Q.
        self.terms = None if image.pencil is None else image.pencil.terms
        #: The most by which the row scales enlarge a change in A.
        self.magnification = 1.0
        if scorer.scale is not None:
            self.magnification = float(largest(scorer.problem.rows.comm, scorer.scale.max(initial=1.0)))
        #: ||S||.
        self.norm = 1.0
        self._weights: np.ndarray | None = None
        self._spectra: dict[bytes, Spectrum] = {}
        if sample is not None and scorer.size:
            rows, weights = sample.rows[sample.weights > 0], sample.weights[sample.weights > 0]
            self.norm, self._weights = float(weights.max(initial=0.0)), weights * scorer.row_scales(rows)
            self._evaluate = scorer.problem.restrict(rows, scorer.basis, snapshots[0])

    def change(self, p0: Any, p: Any, lower: bool = False) -> float:
        """||(A(p) - A(p0)) Q|| for a split operator; ``lower`` takes off the rounding error of theta."""
        problem = self._scorer.problem
        assert isinstance(problem, SplitProblem) and self.terms is not None
        if self.terms.size == 0:
            return 0.0
        before, after = (coefficients_at(problem.theta, each, problem.rows) for each in (p0, p))
        rounding = _ROUNDING * (np.abs(after) * (after != before)) @ np.linalg.norm(self.terms, axis=(1, 2))
        norm = np.linalg.norm(np.tensordot(after - before, self.terms, 1), 2)
        return from_first(problem.rows.comm, float(norm - lower * rounding))

    def at(self, p: Any) -> Spectrum:
        if (key := np.asarray(p, np.complex128).tobytes()) not in self._spectra:
            self._spectra[key] = from_first(self._scorer.problem.rows.comm, self._spectrum(p))
        return self._spectra[key]

    def _spectrum(self, p: Any) -> Spectrum:
        """All that communicates comes first, since the ranks may round differently and so branch apart."""
        size, factor = self._scorer.size, self._image.factor(p)
        rows = factor
        if self._weights is not None:
            rows = self._evaluate(np.array([p]))[0] * self._weights[:, np.newaxis]
        if not np.isfinite(factor).all():
            return Spectrum(0.0, 0.0, None, np.nan)
        triangle, rhs = factor[:size, :size], factor[:, size:]
        norms = np.hypot.reduce(np.abs(rhs), axis=0)
        if size == 0:  # x = 0 is the only solution in the basis
            return Spectrum(np.inf, 1.0, 1.0, float(relative(norms, norms)))
        left, values, _ = np.linalg.svd(factor[:, :size], full_matrices=False)
        left = left[:, values > _ROUNDING * values[0]]
        misfits = np.hypot.reduce(np.abs(rhs - left @ (left.conj().T @ rhs)), axis=0)
        best = float(relative(misfits, norms))
        if left.shape[1] < size:
            return Spectrum(0.0, 0.0, None, best)
        sampled = scipy.linalg.solve_triangular(triangle, rows[:, :size].T, trans="T").T
        coefficients = scipy.linalg.solve_triangular(triangle, rhs[:size])
        condition = None
        if (misfits > _ROUNDING * (norms + values[0] * np.abs(coefficients).sum(axis=0))).all():
            extras = (rows[:, size:] - sampled @ rhs[:size]) / misfits
            ranges = [self._extremes(np.column_stack([sampled, extra])) for extra in extras.T]
            condition = max(most / least if least else np.inf for least, most in ranges)
        return Spectrum(float(values[-1]), self._extremes(sampled)[0], condition, best)

    def _extremes(self, matrix: np.ndarray) -> tuple[float, float]:
        if len(matrix) < matrix.shape[1]:
            return 0.0, self.norm
        values = scipy.linalg.svdvals(matrix)
        return float(values[-1]) if values[-1] > _ROUNDING * self.norm else 0.0, float(values[0])


def embeddings(sweeper: Sweeper, ps: np.ndarray | None) -> Iterator[tuple[Embedding, np.ndarray]]:
    """Each set of rows that serves some of the parameters, with their indices. Collective.

    With no parameters, one set for each basis.
    """
    model, store = sweeper.model, sweeper.store
    routes = list(model.route(np.zeros((0, *model.shape)) if ps is None else ps))
    shares = from_first(sweeper.basis.layout.comm, [route[3] for route in routes])
    routes = [(*route[:3], members) for route, members in zip(routes, shares)]
    for index, (piece, region) in enumerate(zip(model.pieces, store.regions)):
        cells = [(cell, members) for _, owner, cell, members in routes if owner is piece]
        cells = cells[:1] if ps is None else [(cell, members) for cell, members in cells if len(members)]
        if cells:
            image = _Image(store, sweeper.basis.piece(index), model.orthonormal and region.weights is None)
        for cell, members in cells:
            sample = cell.sample if len(cell.sample.rows) else None
            yield Embedding(image, sample, np.array(region.parameters)), members
