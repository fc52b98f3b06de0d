"""Three ways to small matrices that give the residual of a split form at a cost free of n."""

from typing import Protocol

import numpy as np

from ...online.cells import ResidualPencil
from ...parallel.collectives import column_norms
from ...parallel.layout import Layout
from ...parallel.sketch import SparseSketch
from ...parallel.tsqr import tsqr
from ...problems.protocol import Problem
from ...problems.rounding import magnification
from ...problems.split import SplitProblem
from ...problems.tall import Tall, scaled, stored
from ..events import logged
from ..normal import (
    has_normal_form,
    normal_noise,
    normal_pencil,
    normal_residual_pencil,
    normal_rhs,
    normal_terms,
)
from ..snapshots import FINE_RANK_TOLERANCE, GrowingQR

_COLUMNS_AT_ONCE = 16
#: A sketch has this many rows, and gives norms within this factor for all but one vector in a million.
_SKETCH_ROWS, SKETCH_SPREAD = 96, 1.6
# A sketch that is minimised starts with the first number of rows, and keeps the second for each basis vector.
_FIRST_SKETCH_ROWS, _ROWS_A_VECTOR = 1024, 8
# What a column adds to the span of the others is dropped below this multiple of its rounding error.
_DROPPED = 8 * float(np.finfo(float).eps)


class ResidualTerms(Protocol):
    """Methods are collective."""

    @property
    def exact(self) -> bool: ...

    def of(self, basis: np.ndarray) -> tuple[tuple[ResidualPencil, ...], ResidualPencil | None]:
        """Those that end with the row-scaled residual, and for least squares that of the normal equations."""


def r_factor(problem: Problem, matrix: Tall) -> np.ndarray:
    return tsqr(problem.rows.comm, (block for _, block in matrix.blocks()), matrix.shape[1], matrix.dtype)


def both_scales(scale: np.ndarray | None) -> list[np.ndarray | None]:
    return [None] if scale is None else [None, scale]


class FactoredTerms:
    """The R factor of [A_1 X ... A_Q X, b], by TSQR, which stores nothing of size n."""

    exact = True

    def __init__(self, problem: SplitProblem, scale: np.ndarray | None) -> None:
        self._problem, self._scale = problem, scale

    def of(self, basis: np.ndarray) -> tuple[tuple[ResidualPencil, ...], ResidualPencil | None]:
        problem = self._problem
        with logged("SNAPTSQR"):
            terms = problem.terms_image(basis, with_rhs=True)
            pencils = tuple(
                ResidualPencil(
                    problem.pencil(r_factor(problem, scaled(terms, each))),
                    magnification(problem, basis, each),
                )
                for each in both_scales(self._scale)
            )
        return pencils, normal_residual_pencil(problem, basis) if has_normal_form(problem) else None


class GrowingTerms:
    """The QR factorisation of the row-scaled [b, A_1 x_1 ... A_Q x_1, A_1 x_2 ...], for a growing basis.

    For a ``rough`` result, which is enough to steer a search, it is that of a sketch. Nothing of size n is
    then stored, and what lies outside the span by rounding alone is dropped, as half of a Krylov basis does.
    """

    exact = True

    def __init__(self, problem: SplitProblem, scale: np.ndarray | None, rough: bool) -> None:
        self._problem, self._scale, self._rough = problem, scale, rough
        self._sketch: SparseSketch | None = None
        self._start(_FIRST_SKETCH_ROWS)

    def _start(self, rows: int) -> None:
        problem, layout = self._problem, self._problem.rows
        self._sketch = SparseSketch(layout, rows) if self._rough and 4 * rows <= layout.size else None
        self._terms = GrowingQR(layout if self._sketch is None else Layout.even(layout.comm, rows))
        self._terms.extend(self._images(np.empty((problem.columns.local, 0)), True), FINE_RANK_TOLERANCE)
        self._size, self._first = 0, self._terms.r.shape[1]
        self._noise, self._normal_noise = (np.empty((problem.theta.count**k, 0)) for k in (1, 2))
        self._normal = GrowingQR(problem.columns) if has_normal_form(problem) else None
        if self._normal is not None:
            self._normal.extend(normal_rhs(problem), FINE_RANK_TOLERANCE)

    def _images(self, columns: np.ndarray, with_rhs: bool = False) -> np.ndarray:
        images, layout = (
            stored(scaled(self._problem.terms_image(columns, with_rhs), self._scale)),
            self._terms.q.layout,
        )
        return images if self._sketch is None else self._sketch.of(images)[layout.start : layout.stop]

    def of(self, basis: np.ndarray) -> tuple[tuple[ResidualPencil, ...], ResidualPencil | None]:
        problem = self._problem
        if self._sketch is not None and self._sketch.rows < _ROWS_A_VECTOR * basis.shape[1]:
            self._start(2 * _ROWS_A_VECTOR * basis.shape[1])
        while (new := basis[:, self._size : self._size + _COLUMNS_AT_ONCE]).shape[1]:
            images, noise = self._images(new), magnification(problem, new, self._scale)
            tolerances = np.full(noise.size, FINE_RANK_TOLERANCE)
            if self._rough:
                norms = column_norms(problem.rows.comm, images)
                tolerances = np.fmax(
                    tolerances, _DROPPED * noise.T.ravel() / np.where(norms > 0, norms, np.inf)
                )
            self._terms.extend(images, tolerances)
            if self._normal is not None:
                self._normal.extend(normal_terms(problem, new), FINE_RANK_TOLERANCE)
                self._normal_noise = np.hstack([self._normal_noise, normal_noise(problem, new)])
            self._noise, self._size = np.hstack([self._noise, noise]), self._size + new.shape[1]
        pencils = (ResidualPencil(problem.pencil(np.roll(self._terms.r, -self._first, axis=1)), self._noise),)
        if self._normal is None:
            return pencils, None
        factor = np.roll(self._normal.r, -problem.theta.count * self._first, axis=1)
        return pencils, ResidualPencil(normal_pencil(problem, factor), self._normal_noise)


class SketchedTerms:
    """A few random combinations of the rows of those columns (Balabanov and Nouy, 2019), for a growing basis.

    They measure a residual, but are too few to minimise one. Work and memory grow as Q r, and not as (Q r)^2.
    """

    exact = False

    def __init__(self, problem: SplitProblem, scale: np.ndarray | None) -> None:
        self._problem, self._scales = problem, both_scales(scale)
        self._sketch = SparseSketch(problem.rows, _SKETCH_ROWS)
        self._rhs = self._sketched(problem.terms_image(np.empty((problem.columns.local, 0)), True))
        self._columns = self._rhs[:, :, :0]
        self._noise = np.empty((len(self._scales), problem.theta.count, 0))

    def _sketched(self, tall: Tall) -> np.ndarray:
        images = stored(tall)
        return np.array(
            [
                self._sketch.of(images if each is None else images * each[:, np.newaxis])
                for each in self._scales
            ]
        )

    def of(self, basis: np.ndarray) -> tuple[tuple[ResidualPencil, ...], ResidualPencil | None]:
        problem = self._problem
        while (new := basis[:, (size := self._noise.shape[2]) : size + _COLUMNS_AT_ONCE]).shape[1]:
            columns = np.concatenate([self._columns, self._sketched(problem.terms_image(new))], axis=2)
            noise = np.array([magnification(problem, new, scale) for scale in self._scales])
            self._columns, self._noise = columns, np.concatenate([self._noise, noise], axis=2)
        pencils = (problem.pencil(np.hstack(parts)) for parts in zip(self._columns, self._rhs))
        return tuple(map(ResidualPencil, pencils, self._noise)), None
