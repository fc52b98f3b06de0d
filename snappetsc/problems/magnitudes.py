"""How large the terms of each equation are, and each unknown, in one solved system. All is collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..kernel.thin import product
from ..parallel.collectives import concatenate
from ..parallel.halo import accumulate
from ..parallel.layout import Layout
from ..parallel.random import uniform
from ..runtime import PETSc
from .petsc_data import is_dense, multiply, read_rows
from .protocol import Action, LinearSystem
from .sparse import SparseTerms

_PROBES = 3
#: Smaller sizes count as zero, so that their inverses stay finite.
_NOTHING = 1e-280


class AbsoluteMatrix:
    """|A| for the local rows of a sparse matrix."""

    def __init__(self, rows: sp.csr_matrix, layout: Layout) -> None:
        self.rows = sp.csr_matrix((np.abs(rows.data), rows.indices, rows.indptr), shape=rows.shape)
        self._terms, self._layout = SparseTerms([self.rows], layout), layout

    def times(self, values: np.ndarray) -> np.ndarray:
        terms = self._terms
        ghosts = terms.ghosts(values)
        return terms.own[0] @ values + (terms.ghost[0] @ ghosts if terms.ghost else 0)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        terms = self._terms
        foreign = terms.ghost[0].T @ values if terms.ghost else np.empty(0)
        return terms.own[0].T @ values + accumulate(self._layout, terms.ghost_columns, foreign)


def sparse_rows(matrix: Any) -> sp.csr_matrix | None:
    """The local rows of a system's matrix, if it is sparse and they can be read."""
    if isinstance(matrix, PETSc.Mat):
        return None if is_dense(matrix) else read_rows(matrix)
    return matrix if sp.issparse(matrix) else None


def apply(matrix: Any, layout: Layout, block: np.ndarray) -> np.ndarray:
    """A system's matrix, of any kind, times the local rows of a block."""
    if isinstance(matrix, Action):
        return matrix.times(block)
    if isinstance(matrix, PETSc.Mat):
        return multiply(matrix, block)
    if isinstance(matrix, np.ndarray):
        return product(matrix, concatenate(layout.comm, block))
    terms = SparseTerms([matrix], layout)
    ghosts = terms.ghosts(block)
    return terms.own[0] @ block + (terms.ghost[0] @ ghosts if terms.ghost else 0)


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """One entry a local row. Zero stands for unknown in the last two."""

    #: |A_ii|, and the sum of the row's |A_ij|. Where entries cannot be read, both are the row's norm.
    diagonal: np.ndarray
    row_sums: np.ndarray
    #: Whether the row has entries off the diagonal, as a Dirichlet row has not.
    coupled: np.ndarray
    #: |A| |x| + |b|, which changes with the unit of that equation and with no other.
    equations: np.ndarray
    #: The size at which x_j dominates an equation, which changes with the unit of that unknown alone.
    #: Unlike |x_j| it does not vanish where a field crosses zero.
    unknowns: np.ndarray

    @classmethod
    def of(cls, system: LinearSystem, layout: Layout, x: np.ndarray) -> "Magnitudes":
        rows, sizes = sparse_rows(system.matrix), np.abs(x).max(axis=1)
        with np.errstate(all="ignore"):
            if rows is None:
                diagonal, coupled, terms = _probed(system.matrix, layout, sizes)
                sums = diagonal
            else:
                matrix = AbsoluteMatrix(rows, layout)
                diagonal = matrix.rows.diagonal(layout.start) if layout.local else np.empty(0)
                sums, terms = matrix.times(np.ones(layout.local)), matrix.times(sizes)
                coupled = np.diff(np.append(0, np.cumsum(rows.data != 0))[rows.indptr]) > (diagonal > 0)
            equations = terms + np.abs(system.rhs).max(axis=1)
            # An equation that x is far from satisfying holds only the solver's error.
            defect = np.abs(apply(system.matrix if rows is None else rows, layout, x) - system.rhs).max(
                axis=1
            )
            equations = _known(np.where(defect <= 0.1 * equations, equations, 0))
            if rows is not None:
                sizes = 1 / matrix.transposed_times(_known(1 / equations))
        return cls(_known(diagonal), _known(sums), coupled, equations, _known(sizes))

    def joined(self, other: "Magnitudes") -> "Magnitudes":
        """The larger of each."""
        return Magnitudes(*map(np.maximum, vars(self).values(), vars(other).values()))


def _known(values: np.ndarray) -> np.ndarray:
    return np.where((values > _NOTHING) & (values < np.inf), values, 0.0)


def _probed(matrix: Any, layout: Layout, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From random products: each row's norm, whether it is coupled, and about |A| times the sizes."""
    counters = np.arange(layout.start, layout.stop)
    draws = np.array([2 * uniform(0, stream, counters) - 1 for stream in range(_PROBES)]).T
    probes = draws + np.sign(draws)
    images = apply(matrix, layout, np.hstack([probes, probes * sizes[:, np.newaxis]]))
    ratios, terms = np.hsplit(images / np.hstack([probes, probes]), 2)
    norms = np.abs(ratios).max(axis=1)
    return norms, np.abs(ratios - ratios[:, :1]).max(axis=1) > 1e-12 * norms, np.abs(terms).max(axis=1)
