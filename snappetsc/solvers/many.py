"""Direct solves of a small split form at many parameters, on one rank, with next to no cost beside LAPACK's
or SuperLU's own. A KSP takes some milliseconds a solve, which is more than such a factorisation does."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

#: Beyond this size a KSP, which keeps its symbolic factorisation, is faster.
LARGEST = 20_000
_WIDEST_BAND = 48
_MOST_REFINEMENTS, _SETTLED = 3, 1e-10

Substitute = Callable[[np.ndarray], np.ndarray]


class SmallSystems:
    def __init__(self, terms: list[sp.csr_matrix], row_scales: np.ndarray | None) -> None:
        size = terms[0].shape[0]
        self._scales = np.ones((size, 1)) if row_scales is None else row_scales[:, np.newaxis]
        self._stacked = sp.vstack(terms, "csr")
        pattern = sp.csr_matrix(sum(abs(term) for term in terms))
        self._order = reverse_cuthill_mckee(sp.csr_matrix(pattern + pattern.T), True)
        entries = pattern.tocoo()
        self._values = (
            np.array([np.ravel(term[entries.row, entries.col]) for term in terms])
            * self._scales[entries.row, 0]
        )
        self._entries = entries.row, entries.col
        rows, columns = np.argsort(self._order)[np.array(self._entries)]
        #: That of the matrix in the better order.
        self.bandwidth = int(np.abs(rows - columns).max(initial=0))
        self._band_places = columns * (3 * self.bandwidth + 1) + 2 * self.bandwidth + rows - columns
        self._layout: sp.csc_matrix | None = None

    @property
    def banded(self) -> bool:
        return self.bandwidth <= _WIDEST_BAND

    def solve(self, theta: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """x, its residual, and what a further step of refinement would change; None if A is singular."""
        values = (theta @ self._values).astype(np.result_type(theta, self._values, rhs), copy=False)
        if (substitute := (self._band if self.banded else self._sparse)(values)) is None:
            return None
        x = substitute((rhs * self._scales).astype(values.dtype, copy=False))
        for step in range(_MOST_REFINEMENTS):
            residual = rhs - (theta @ (self._stacked @ x).reshape(len(theta), -1)).reshape(rhs.shape)
            change = substitute(residual * self._scales)
            if step == _MOST_REFINEMENTS - 1 or np.abs(change).max() <= _SETTLED * np.abs(x).max():
                break
            x = x + change
        return x, residual, change

    def _band(self, values: np.ndarray) -> Substitute | None:
        width, order = self.bandwidth, self._order
        factorise, solve = get_lapack_funcs(("gbtrf", "gbtrs"), (values,))
        band = np.zeros((len(order), 3 * width + 1), values.dtype)
        band.ravel()[self._band_places] = values
        factors, pivots, singular = factorise(band.T, width, width, overwrite_ab=1)

        def substitute(block: np.ndarray) -> np.ndarray:
            found = np.empty_like(block)
            found[order] = solve(factors, width, width, block[order], pivots)[0]
            return found

        return None if singular else substitute

    def _sparse(self, values: np.ndarray) -> Substitute | None:
        """The first factorisation chooses the ordering for all."""
        shape, (rows, columns) = (len(self._order),) * 2, self._entries
        try:
            if self._layout is None:
                first = splu(sp.csc_matrix((values, (rows, columns)), shape), "MMD_AT_PLUS_A", 0.1)
                self._order, places = np.argsort(first.perm_c), first.perm_c
                self._layout = sp.csc_matrix(
                    (np.arange(1, len(rows) + 1), (places[rows], places[columns])), shape
                )
            layout, order = self._layout, self._order
            factors = splu(
                sp.csc_matrix((values[layout.data - 1], layout.indices, layout.indptr), shape),
                "NATURAL",
                0.1,
                1,
                4,
            )
        except RuntimeError:
            return None

        def substitute(block: np.ndarray) -> np.ndarray:
            found = np.empty_like(block)
            found[order] = factors.solve(block[order])
            return found

        return substitute
