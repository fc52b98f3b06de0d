"""A problem given by a function that assembles all of A(p) and b(p)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..parallel.collectives import anywhere, together
from ..parallel.halo import Halo
from ..parallel.layout import Layout
from ..parallel.random import uniform
from ..runtime import PETSc
from .callbacks import at_parameter, gather_stack, owned_rows, warn_of_slow_route
from .kept import KeptSystems
from .magnitudes import sparse_rows
from .patches import CannotRestrict, Patch, patch_restriction
from .petsc_data import multiply, read_some_rows, read_vectors, trailing_shape
from .protocol import LinearSystem, Restriction
from .repeatable import require_repeatable
from .sparse import SparseTerms
from .tall import StoredTall, Tall

_PATCH_TOLERANCE = 1e-8


class AssembledProblem:
    """Any Mat type will do. Where rows cannot be read, the sampled rows come from r products."""

    def __init__(
        self,
        assemble: Callable[[Any], None],
        mat: PETSc.Mat,
        rhs: Any,
        rows: Layout,
        columns: Layout,
        patch: Callable[[np.ndarray], Patch] | None = None,
    ) -> None:
        """``patch``, if there is one, assembles only what some rows need."""
        self.rows, self.columns = rows, columns
        self.rhs_shape = trailing_shape(rhs)
        self._assemble = assemble
        self._mat = mat
        self._rhs = rhs
        self._checked = False
        self._patch, self._patch_checked = patch, False
        self.kept = KeptSystems(rows.comm)

    @property
    def has_patches(self) -> bool:
        return self._patch is not None

    def _probe(self) -> np.ndarray:
        return 1 + uniform(0, 0, np.arange(self.columns.start, self.columns.stop))[:, np.newaxis]

    def _fill(self, p: Any) -> np.ndarray:
        """Bring the matrix to p, and return the local rows of b(p)."""
        self.kept.note(p)
        if not self._checked:
            probe = self._probe()
            names = ["b"] * (self.rhs_shape or (1,))[0] + ["A"]
            require_repeatable(
                self.rows.comm, lambda: np.hstack([self._call(p), multiply(self._mat, probe)]), names
            )
            self._checked = True
            return read_vectors(self._rhs)
        return self._call(p)

    def _call(self, p: Any) -> np.ndarray:
        try:
            with together(self.rows.comm, collective=True), at_parameter(p):
                self._assemble(p)
        finally:
            # Also after an error, which would otherwise leave values in the stash for the next parameter.
            self._mat.assemble()
            self._rhs.assemble()
        return read_vectors(self._rhs)

    def system(self, p: Any) -> LinearSystem:
        """A user's function is called anew, since it may also prepare the solver. An adapter's does not."""
        if self.has_patches and (found := self.kept.get(p)) is not None:
            return LinearSystem(*found, like=self._mat)
        return LinearSystem(self._mat, self._fill(p), like=self._mat)

    def image(self, p: Any, basis: np.ndarray) -> Tall:
        if (found := self.kept.get(p)) is None:
            rhs = self._fill(p)
            if not self.kept.has_room or (matrix := sparse_rows(self._mat)) is None:
                return StoredTall(np.hstack([multiply(self._mat, basis), rhs]))
            found = matrix, rhs
            self.kept.put(p, *found)
        return SparseTerms([found[0]], self.columns).image(np.ones((1, 1)), basis, found[1])

    def restrict(self, rows: np.ndarray, basis: np.ndarray, near: Any) -> Restriction:
        if self._patch is not None:
            try:
                patch = self._patch(rows)
                if not self._patch_checked:
                    self._check_patch(patch, rows, near)
                return patch_restriction(patch, rows, self.rows, basis)
            except CannotRestrict as reason:
                self._patch = None
                warn_of_slow_route(self.rows.comm, f"each point assembles the whole system, because {reason}")
        return self._whole_restriction(rows, basis)

    def _check_patch(self, patch: Patch, rows: np.ndarray, p: Any) -> None:
        """The first patch must give the rows that the whole assembly does."""
        probe, ps = self._probe(), np.array([p])
        found = patch_restriction(patch, rows, self.rows, probe)(ps)[0]
        wanted = self._whole_restriction(rows, probe)(ps)[0]
        with np.errstate(all="ignore"):
            differs = np.abs(found - wanted) > _PATCH_TOLERANCE * np.abs(wanted).max(axis=0)
        if anywhere(self.rows.comm, differs.any()):
            raise CannotRestrict("the cells at the sampled rows gave other values than the whole mesh")
        self._patch_checked = True

    def _whole_restriction(self, rows: np.ndarray, basis: np.ndarray) -> Restriction:
        comm = self.rows.comm
        mine, local = owned_rows(self.rows, rows), self.rows.owned(rows)
        halo = Halo(self.columns, basis)

        def sampled(p: Any) -> np.ndarray:
            if (found := self.kept.get(p)) is not None:
                matrix, rhs = found[0][local], found[1][local]
            else:
                rhs = self._fill(p)[local]
                matrix = read_some_rows(self._mat, mine)
            if matrix is None:
                return np.hstack([multiply(self._mat, basis)[local], rhs])
            if anywhere(comm, (product := halo.times(matrix)) is None):
                halo.extend([matrix])
                product = halo.times(matrix)
            return np.hstack([np.asarray(product), rhs])

        return lambda ps: gather_stack(comm, np.array([sampled(p) for p in ps]))
