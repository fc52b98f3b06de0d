"""A problem given by a function that returns the element matrices and vectors of any cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..online.parameters import as_numbers
from ..parallel.collectives import Comm, anywhere, concatenate, exchange, largest, together
from ..parallel.layout import Layout
from .callbacks import BLOCK_ENTRIES, RHSShape, at_parameter
from .kept import KeptSystems
from .patches import Patch, PatchRows, adder, merged, patch_restriction, positions
from .protocol import LinearSystem, Restriction
from .sparse import SparseTerms
from .tall import Tall

_NAME = "the element function"


def _indices(values: Any, name: str, ndim: int, size: int) -> np.ndarray:
    array = np.asarray(values)
    if array.size == 0:
        return np.empty((0, 1)[:ndim], np.int64)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    if array.ndim != ndim:
        raise ValueError(f"{name} must be a {ndim}-d array, but has shape {array.shape}")
    if array.max() >= size:
        raise ValueError(f"{name} holds the unknown {array.max()}, but size is {size}")
    return array.astype(np.int64)


def _checked_values(values: Any, count: int, name: str) -> np.ndarray:
    """Dirichlet values with shape (count, 1 or nb)."""
    array = as_numbers(values, name)
    if array.ndim == 0:
        return np.full((count, 1), array)
    if array.ndim > 2 or len(array) != count:
        raise ValueError(f"{name} must be a number or one for each of {count} unknowns, not {array.shape}")
    return array if array.ndim == 2 else array[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The unknowns of this rank's cells, and the Dirichlet conditions of all ranks."""

    cell_dofs: np.ndarray
    fixed: np.ndarray
    #: Maps p and some of the fixed unknowns to their values, with shape (count, 1 or nb).
    values: Callable[[Any, np.ndarray], np.ndarray]

    @classmethod
    def checked(cls, comm: Comm, size: int, cell_dofs: Any, fixed: Any, values: Any) -> "Discretisation":
        """``values`` holds numbers, or is a function of p and some unknowns. Collective."""
        with together(comm):
            cells = _indices(cell_dofs, "cell_dofs", 2, size)
            named = _indices(() if fixed is None else fixed, "dirichlet", 1, size)
            if (named < 0).any():
                raise ValueError(f"dirichlet holds the negative index {named.min()}")
            given = None if callable(values) else _checked_values(values, len(named), "values")
        dofs, first, places = np.unique(concatenate(comm, named), return_index=True, return_inverse=True)
        if len(set(comm.allgather(given is None))) > 1:
            raise ValueError("values must be a function on all ranks or on none")
        if given is None:
            return cls(
                cells, dofs, lambda p, some: _checked_values(values(p, some), len(some), "values(...)")
            )
        width = int(largest(comm, given.shape[1]))
        with together(comm):
            if given.shape[1] not in (1, width):
                raise ValueError(f"values has {given.shape[1]} columns on one rank, and {width} on another")
        every = concatenate(comm, np.broadcast_to(given, (len(given), width)))
        table = every[first]
        if not np.isfinite(every).all():
            raise ValueError("the Dirichlet values hold NaN or infinity")
        clash = np.abs(every - table[places]) > 1e-12 * np.abs(every).max(initial=0.0)
        if clash.any():
            raise ValueError(f"the unknown {dofs[places[clash.any(axis=1)][0]]} has two Dirichlet values")
        return cls(cells, dofs, lambda p, some: table[np.searchsorted(dofs, some)])


class _Assembly:
    """Sends each rank's share of all rows to their owners. Construction and use are collective."""

    def __init__(self, patch: Patch, layout: Layout) -> None:
        self.patch, self._comm = patch, layout.comm
        rows = np.union1d(patch.rhs_rows[patch.rhs_rows >= 0], np.arange(layout.start, layout.stop))
        self._share = PatchRows(patch, rows, layout)
        self.pattern = share = self._share.pattern
        self._routes: list[tuple[np.ndarray, np.ndarray, sp.csr_matrix]] = []
        if self._comm.size > 1:
            ends = np.searchsorted(rows, layout.ranges)
            counts = [
                (sent, np.array(self._comm.alltoall(sent.tolist())))
                for sent in (np.diff(share.indptr[ends]).astype(np.int64), np.diff(ends))
            ]
            entries = np.column_stack([np.repeat(rows, np.diff(share.indptr)), share.indices])
            entries = exchange(self._comm, entries, *counts[0])
            shape = (layout.local, layout.size)
            self.pattern, places = merged(entries[:, 0] - layout.start, entries[:, 1], shape)
            arrivals = exchange(self._comm, rows, *counts[1]) - layout.start
            self._routes = [
                (*counts[0], adder(places, self.pattern.nnz)),
                (*counts[1], adder(arrivals, layout.local)),
            ]
        with together(self._comm):
            if len(empty := np.flatnonzero(np.diff(self.pattern.indptr) == 0)):
                raise ValueError(
                    f"the unknown {layout.start + empty[0]} has no equation: it is in no cell of cell_dofs, "
                    "and has no Dirichlet value"
                )

    def __call__(self, p: Any) -> tuple[sp.csr_matrix, np.ndarray]:
        with together(self._comm), at_parameter(p):
            values = self.patch.evaluate(p)
            with np.errstate(all="ignore"):
                parts = list(self._share.summed(*values))
        for k, (sent, received, add) in enumerate(self._routes):
            part = parts[k].astype(complex) if anywhere(self._comm, np.iscomplexobj(parts[k])) else parts[k]
            parts[k] = add @ exchange(self._comm, part, sent, received)
        pattern = self.pattern
        return sp.csr_matrix((parts[0], pattern.indices, pattern.indptr), shape=pattern.shape), parts[1]


class ElementProblem:
    """Online, only the cells that touch the sampled rows are evaluated, each by the rank that has it."""

    def __init__(
        self, function: Callable[[Any, np.ndarray], Any], mesh: Discretisation, layout: Layout
    ) -> None:
        self.rows = self.columns = layout
        self._function, self._mesh = function, mesh
        self._shape = RHSShape(layout.comm, _NAME)
        self.kept = KeptSystems(layout.comm)

    @property
    def rhs_shape(self) -> tuple[int, ...]:
        return self._shape.shape or ()

    def _call(self, p: Any, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the cells' matrices, and the rows of their vectors."""
        result = self._function(p, cells.copy())
        if not isinstance(result, (tuple, list)) or len(result) != 2:
            raise TypeError(f"{_NAME} must return the pair (matrices, vectors), not {type(result).__name__}")
        matrices, vectors = (as_numbers(part, f"the result of {_NAME}") for part in result)
        count, width = len(cells), self._mesh.cell_dofs.shape[1]
        if (
            matrices.shape != (count, width, width)
            or vectors.shape[:2] != (count, width)
            or vectors.ndim > 3
            or vectors.size == 0
        ):
            raise ValueError(
                f"for {count} cells {_NAME} must return matrices of shape {(count, width, width)} "
                f"and vectors of shape {(count, width)} or ({count}, {width}, nb), "
                f"not {matrices.shape} and {vectors.shape}"
            )
        return matrices.reshape(-1), vectors.reshape(count * width, *vectors.shape[2:])

    def _learn_shape(self, p: Any) -> None:
        """Ranks with no cells must know the number of right-hand sides too, so ask for one cell first."""
        if self._shape.shape is None:
            with together(self.rows.comm), at_parameter(p):
                found = [self._call(p, np.arange(1))[1]] if len(self._mesh.cell_dofs) else []
            self._shape.join(found if anywhere(self.rows.comm, found) else [np.empty(0)])

    def _patch(self, cells: np.ndarray, owned: np.ndarray) -> Patch:
        dofs, count = self._mesh.cell_dofs[cells], (self.rhs_shape or (1,))[0]
        fixed = np.intersect1d(self._mesh.fixed, np.append(dofs, owned))
        step = max(1, BLOCK_ENTRIES // dofs.shape[1] ** 2)

        def evaluate(p: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            blocks = [self._call(p, cells[start : start + step]) for start in range(0, len(cells), step)]
            values = self._mesh.values(p, fixed.copy()) if len(fixed) else np.empty((0, 1))
            if values.shape[1] not in (1, count):
                raise ValueError(f"the Dirichlet values have {values.shape[1]} columns, but b has {count}")
            return (
                np.concatenate([np.empty(0), *(matrices for matrices, _ in blocks)]),
                np.concatenate([np.empty((0, count)), *(self._shape.columns(loads) for _, loads in blocks)]),
                values,
            )

        width = dofs.shape[1]
        return Patch(np.repeat(dofs, width), np.tile(dofs, width).ravel(), dofs.ravel(), fixed, evaluate)

    @cached_property
    def _assembly(self) -> _Assembly:
        owned = np.arange(self.rows.start, self.rows.stop)
        return _Assembly(self._patch(np.arange(len(self._mesh.cell_dofs)), owned), self.rows)

    def system(self, p: Any) -> LinearSystem:
        self._learn_shape(p)
        if (found := self.kept.get(p)) is None:
            found = self._assembly(p)
            self.kept.put(p, *found)
        return LinearSystem(*found, self._assembly.pattern.copy)

    def image(self, p: Any, basis: np.ndarray) -> Tall:
        system = self.system(p)
        return SparseTerms([system.matrix], self.columns).image(np.ones((1, 1)), basis, system.rhs)

    def restrict(self, rows: np.ndarray, basis: np.ndarray, near: Any) -> Restriction:
        self._learn_shape(near)
        free = np.setdiff1d(rows, self._mesh.fixed)
        cells = np.flatnonzero((positions(free, self._mesh.cell_dofs) >= 0).any(axis=1))
        patch = self._patch(cells, self.rows.owned(rows) + self.rows.start)
        return patch_restriction(patch, rows, self.rows, basis)
