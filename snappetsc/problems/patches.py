"""Rows of A(p) and b(p) as sums of contributions, which any rank may make to any row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..parallel.collectives import anywhere, together, total
from ..parallel.halo import fetch
from ..parallel.layout import Layout
from .callbacks import at_parameter
from .protocol import Restriction

#: The contributions of so many entries are summed at a time.
_BATCH_ENTRIES = 1 << 18


class CannotRestrict(Exception):
    """Raised alike on all ranks by a maker of patches, with the reason why all must be assembled."""


@dataclass(frozen=True, eq=False)
class Patch:
    """What some cells of one rank add to A and b, in global indices. Negative indices are left out."""

    #: The row and column of each contribution to A, and the row of each to b. They may repeat.
    rows: np.ndarray
    columns: np.ndarray
    rhs_rows: np.ndarray
    #: The sorted Dirichlet unknowns among those columns and among this rank's own rows.
    fixed: np.ndarray
    #: Maps p to new arrays: the contributions to A, those to b, and the Dirichlet values. The last two
    #: have a column for each right-hand side. It is called on all ranks.
    evaluate: Callable[[Any], tuple[np.ndarray, np.ndarray, np.ndarray]]


def positions(known: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The place of each index in a sorted array, or -1."""
    if len(known) == 0:
        return np.full(indices.shape, -1)
    places = np.searchsorted(known, indices).clip(max=len(known) - 1)
    return np.where(known[places] == indices, places, -1)


def adder(targets: np.ndarray, count: int) -> sp.csr_matrix:
    """The matrix that adds item k of a vector to entry ``targets[k]``, unless that is negative."""
    used = np.flatnonzero(targets >= 0)
    return sp.csr_matrix((np.ones(len(used)), (targets[used], used)), shape=(count, len(targets)))


def merged(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> tuple[sp.csr_matrix, np.ndarray]:
    """The pattern of some entries, and the place of each in it."""
    keys, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    pointers = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
    return sp.csr_matrix((np.ones(len(keys), bool), keys % shape[1], pointers), shape=shape), places


class PatchRows:
    """A patch's share of some sorted global rows.

    Dirichlet unknowns are eliminated symmetrically: their columns move to b, and the rank that owns
    such a row gives it a 1 on the diagonal and the value in b.
    """

    def __init__(self, patch: Patch, rows: np.ndarray, layout: Layout) -> None:
        is_free = np.append(positions(patch.fixed, rows) < 0, False)

        def free_places(indices: np.ndarray) -> np.ndarray:
            places = positions(rows, indices)
            return np.where(is_free[places], places, -1)

        places, fixed_columns = free_places(patch.rows), positions(patch.fixed, patch.columns)
        wanted = (places >= 0) & (patch.columns >= 0)
        kept = wanted & (fixed_columns < 0)
        self._lifted = np.flatnonzero(wanted & ~kept)
        self._lifted_values = fixed_columns[self._lifted]
        self._unit_rows = np.flatnonzero(~is_free[:-1] & (rows >= layout.start) & (rows < layout.stop))
        self._unit_values = positions(patch.fixed, rows[self._unit_rows])
        #: One row for each of ``rows``, with global columns.
        self.pattern, entries = merged(
            np.concatenate([places[kept], self._unit_rows]),
            np.concatenate([patch.columns[kept], rows[self._unit_rows]]),
            (len(rows), layout.size),
        )
        targets = np.full(len(kept), -1)
        targets[kept], self._units = np.split(entries, [np.count_nonzero(kept)])
        self._add_entries = adder(targets, self.pattern.nnz)
        self._add_loads = adder(free_places(patch.rhs_rows), len(rows))
        self._add_lifted = adder(places[self._lifted], len(rows))

    def summed(
        self, values: np.ndarray, loads: np.ndarray, fixed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the patch's values at one parameter, the entries of the pattern and the rows of b."""
        entries = self._add_entries @ values
        entries[self._units] = 1
        lifted = values[self._lifted, np.newaxis] * fixed[self._lifted_values]
        rhs = self._add_loads @ loads - self._add_lifted @ lifted
        rhs[self._unit_rows] = fixed[self._unit_values]
        return entries, rhs


def patch_restriction(patch: Patch, rows: np.ndarray, layout: Layout, basis: np.ndarray) -> Restriction:
    """Each rank multiplies its share of the rows by the basis, and the products are summed. Collective."""
    comm, share = layout.comm, PatchRows(patch, rows, layout)
    touched, columns = np.unique(share.pattern.indices, return_inverse=True)
    halo = np.ascontiguousarray(fetch(layout, basis, touched))
    lengths = np.diff(share.pattern.indptr)
    step = 1 + _BATCH_ENTRIES // (1 + len(columns))

    def at(p: Any) -> tuple[np.ndarray, np.ndarray]:
        with together(comm, collective=True), at_parameter(p):
            values = patch.evaluate(p)
            with np.errstate(all="ignore"):
                return share.summed(*values)

    def batch(ps: np.ndarray) -> np.ndarray:
        entries, rhs = zip(*map(at, ps))
        pointers = np.append(0, np.cumsum(np.tile(lengths, len(ps))))
        shape = (len(ps) * len(rows), len(touched))
        stacked = sp.csr_matrix((np.concatenate(entries), np.tile(columns, len(ps)), pointers), shape=shape)
        return np.concatenate([(stacked @ halo).reshape(len(ps), len(rows), halo.shape[1]), rhs], axis=2)

    def evaluate(ps: np.ndarray) -> np.ndarray:
        stack = np.concatenate([batch(ps[start : start + step]) for start in range(0, len(ps), step)])
        if comm.size == 1:
            return stack
        return total(comm, stack.astype(complex) if anywhere(comm, np.iscomplexobj(stack)) else stack)

    return evaluate
