"""Rows of the Hessian and gradient of f(x, p) at x = Q c, with only those entries of x that they read."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..kernel.lstsq import solve_stacked
from ..parallel.collectives import column_norms, on_first, together, total
from ..parallel.halo import fetcher
from ..parallel.layout import Layout
from ..problems.callbacks import (
    BLOCK_ROWS,
    at_parameter,
    checked_rhs,
    checked_rows,
    gather_stack,
    global_rows,
    owned_rows,
)

_NAME = "the derivatives function"
# The fraction of the largest inverse curvature that a negative one must reach to be worth a look in full.
_SUSPECT = 1e-3


class State:
    """Stands for the array x: ``x[indices]`` gives the entries at global indices of any shape."""

    def __init__(self, energy: "Energy", coordinates: np.ndarray) -> None:
        self._energy, self._coordinates = energy, coordinates

    def __getitem__(self, indices: Any) -> np.ndarray:
        return self._energy.basis_at(indices) @ self._coordinates

    def __len__(self) -> int:
        return self._energy.layout.size

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise TypeError("x is not formed as a whole: read the entries that are needed, as x[indices]")


class Energy:
    """The user's function on an orthonormal basis Q. Construction is collective."""

    def __init__(
        self, function: Callable[..., Any], layout: Layout, ghosts: np.ndarray, basis: np.ndarray
    ) -> None:
        self._function, self.layout, self._ghosts = function, layout, ghosts
        #: The owned rows of Q, then those of the ghosts.
        self._rows = np.ascontiguousarray(np.vstack([basis, fetcher(layout, ghosts)(basis)]))

    def basis_at(self, indices: Any) -> np.ndarray:
        """Rows of Q, at a cost that does not depend on n."""
        wanted, layout = np.asarray(indices), self.layout
        if wanted.dtype.kind not in "iu":
            raise TypeError(f"x takes integers or arrays of them as indices, not {indices!r:.60}")
        places = wanted.astype(np.int64).reshape(-1) - layout.start
        foreign = (places < 0) | (places >= layout.local)
        if foreign.any():
            asked = places[foreign] + layout.start
            found = np.searchsorted(self._ghosts, asked)
            missing = found == np.searchsorted(self._ghosts, asked, side="right")
            if missing.any():
                raise IndexError(
                    f"{_NAME} uses entry {asked[missing][0]} of x, which no row of the pattern "
                    f"on rank {layout.comm.rank} has as a column"
                )
            places[foreign] = layout.local + found
        return self._rows[places.reshape(wanted.shape)]

    def evaluate(self, p: Any, c: np.ndarray, rows: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """Some owned rows of H, of H Q and of the gradient."""
        with at_parameter(p):
            result = self._function(p, rows.copy(), State(self, c))
            if not isinstance(result, (tuple, list)) or len(result) != 2:
                raise TypeError(
                    f"{_NAME} must return the pair (H[idx, :], g[idx]), not {type(result).__name__}"
                )
            hessian = checked_rows(result[0], (len(rows), self.layout.size), _NAME)
            gradient = checked_rhs(result[1], len(rows), _NAME)
            if gradient.ndim != 1 or "c" in (hessian.dtype.kind, gradient.dtype.kind):
                raise ValueError(f"{_NAME} must return real rows of H, and a real g of one dimension")
        entries = sp.csr_matrix(hessian) if isinstance(hessian, np.ndarray) else hessian
        count = len(entries.indices)
        summing = sp.csr_matrix((entries.data, np.arange(count), entries.indptr), shape=(len(rows), count))
        return hessian, summing @ self.basis_at(entries.indices), gradient

    def in_full(self, p: Any, c: np.ndarray) -> tuple[float, bool]:
        """||g|| / ||H x - g||, and whether H curves down along some direction of the basis. Collective."""
        layout = self.layout
        vectors, projected = np.empty((layout.local, 2)), np.zeros((len(c), len(c)))
        with together(layout.comm), np.errstate(all="ignore"):
            for start in range(0, layout.local, BLOCK_ROWS):
                part = slice(start, min(start + BLOCK_ROWS, layout.local))
                _, image, gradient = self.evaluate(p, c, layout.start + global_rows(part.start, part.stop))
                vectors[part] = np.column_stack([gradient, image @ c - gradient])
                projected += self._rows[part].T @ image
        norms, projected = column_norms(layout.comm, vectors), total(layout.comm, projected)
        if not (np.isfinite(norms).all() and np.isfinite(projected).all()):
            return np.nan, False
        return float(norms[0] / (norms[1] or 1.0)), on_first(layout.comm, lambda: _indefinite(projected))

    def suspect(self, ps: np.ndarray, cs: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Where sampled rows hint at a saddle, by (S H Q)^+ S Q, which stands for H^-1. Collective."""
        comm, mine, size = self.layout.comm, owned_rows(self.layout, rows), cs.shape[1]
        local = np.empty((len(ps), len(mine), 2 * size))
        with together(comm):
            local[:, :, size:] = self.basis_at(mine)
            for k in range(len(ps) if len(mine) else 0):
                local[k, :, :size] = self.evaluate(ps[k], cs[k], mine)[1]
        stack = gather_stack(comm, local) * weights[:, np.newaxis]
        return on_first(comm, lambda: _negative_inverse(stack, size))


def _indefinite(matrix: np.ndarray) -> bool:
    curvatures = np.linalg.eigvalsh(matrix + matrix.T)
    return bool(curvatures.min(initial=0.0) < -1e-12 * np.abs(curvatures).max(initial=0.0))


def _negative_inverse(stack: np.ndarray, size: int) -> np.ndarray:
    """For each [S H Q, S Q], whether (S H Q)^+ S Q has an eigenvalue well below zero."""
    fit = solve_stacked(stack[:, :, :size], stack[:, :, size:])
    inverses = np.linalg.eigvals(np.nan_to_num(fit.coefficients))
    least, largest = inverses.real.min(axis=1, initial=0.0), np.abs(inverses).max(axis=1, initial=0.0)
    return least < -_SUSPECT * largest
