"""The right-hand sides that go with a split operator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..online.parameters import Coefficients
from ..parallel.collectives import together
from ..parallel.layout import Layout
from .callbacks import BLOCK_ROWS, RHSShape, at_parameter, checked_rhs, gather_stack, global_rows, owned_rows
from .kept import KeptSystems
from .petsc_data import read_vectors, trailing_shape
from .repeatable import require_repeatable
from .tall import real_if_possible


def coefficients_at(coefficients: Coefficients, p: Any, layout: Layout) -> np.ndarray:
    """The coefficients at one parameter, real if they can be. Collective."""
    with together(layout.comm), at_parameter(p):
        values = coefficients(np.array([p]))[0]
    return values if values.imag.any() else values.real


def _remembered(kept: KeptSystems, p: Any, evaluate: Callable[[Any], np.ndarray]) -> np.ndarray:
    if (found := kept.get(p)) is not None:
        return found[1]
    rhs = evaluate(p)
    kept.put(p, None, rhs)
    return rhs


class SplitRHS:
    """b(p) = sum of phi_l(p) b_l."""

    def __init__(self, vectors: list[Any], phi: Coefficients, layout: Layout) -> None:
        self.phi, self.kept = phi, KeptSystems(layout.comm)
        self.shape = trailing_shape(vectors[0])
        #: (local rows, P nb): the terms side by side.
        self.terms = real_if_possible(layout.comm, np.hstack([read_vectors(vector) for vector in vectors]))
        self._layout = layout
        with together(layout.comm):
            if not np.isfinite(self.terms).all():
                raise ValueError("the right-hand side holds NaN or infinity")

    def local(self, p: Any) -> np.ndarray:
        if self.phi.function is None:
            return self.terms
        phi = coefficients_at(self.phi, p, self._layout)
        return np.asarray(sum(factor * term for factor, term in zip(phi, np.hsplit(self.terms, len(phi)))))


class RowRHS:
    """b(p) from a function of the rows that are wanted."""

    _NAME = "the right-hand side function"

    def __init__(self, function: Callable[[Any, np.ndarray], Any], layout: Layout) -> None:
        self._function = function
        self._layout = layout
        self._shape = RHSShape(layout.comm, self._NAME)
        self.kept = KeptSystems(layout.comm)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape.shape or ()

    def _call(self, p: Any, rows: np.ndarray) -> np.ndarray:
        with at_parameter(p):
            return checked_rhs(self._function(p, rows.copy()), len(rows), self._NAME)

    def local(self, p: Any) -> np.ndarray:
        return _remembered(self.kept, p, self._whole)

    def _whole(self, p: Any) -> np.ndarray:
        start, stop = self._layout.start, self._layout.stop
        with together(self._layout.comm):
            blocks = [
                self._call(p, global_rows(k, min(k + BLOCK_ROWS, stop)))
                for k in range(start, stop, BLOCK_ROWS)
            ]
        return self._shape.join(blocks)

    def sampled(self, ps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(m, s, nb) on all ranks."""
        mine = owned_rows(self._layout, rows)
        local = np.empty((len(ps), 0, *(self.shape or (1,))))
        with together(self._layout.comm):
            if len(mine) and len(ps):
                local = np.array([self._shape.columns(self._call(p, mine)) for p in ps])
        return gather_stack(self._layout.comm, local)


class AssembledRHS:
    """b(p) from a function that fills the whole vector."""

    def __init__(self, assemble: Callable[[Any], None], vector: Any, layout: Layout) -> None:
        self.shape = trailing_shape(vector)
        self._assemble = assemble
        self._vector = vector
        self._layout = layout
        self._checked = False
        self.kept = KeptSystems(layout.comm)

    def local(self, p: Any) -> np.ndarray:
        return _remembered(self.kept, p, self._whole)

    def _whole(self, p: Any) -> np.ndarray:
        if not self._checked:
            require_repeatable(self._layout.comm, lambda: self._call(p), ["b"] * (self.shape or (1,))[0])
            self._checked = True
            return read_vectors(self._vector)
        return self._call(p)

    def _call(self, p: Any) -> np.ndarray:
        try:
            with together(self._layout.comm, collective=True), at_parameter(p):
                self._assemble(p)
        finally:
            self._vector.assemble()  # or an error would leave values in the stash
        return read_vectors(self._vector)

    def sampled(self, ps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        mine = self._layout.owned(rows)
        return gather_stack(self._layout.comm, np.array([self.local(p)[mine] for p in ps]))
