"""The SNAP object's setters for A(p) and b(p), and for what is known of their units."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

from ..problems.definition import Definition
from ..runtime import PETSc
from .configuration import Configuration


class ProblemForms(Configuration):
    """Each setter is collective, and drops all that was computed for the problem before it."""

    @property
    def _editable(self) -> Definition:
        raise NotImplementedError

    def _discard(self) -> None:
        raise NotImplementedError

    def setSplitOperator(
        self, mats: Sequence[PETSc.Mat], theta: Callable[..., Any], vectorized: bool = False
    ) -> None:
        """A(p) = sum of ``theta(p)[k] * mats[k]``.

        If ``vectorized``, ``theta`` takes an array of parameters and returns one array or scalar a term.
        """
        self._editable.set_split_operator(mats, theta, vectorized)
        self._discard()

    def setRHS(self, b: PETSc.Vec | PETSc.Mat) -> None:
        """A constant right-hand side: a Vec, or a dense Mat for several, which share one basis."""
        self._editable.set_split_rhs([b], None, False)
        self._discard()

    def setSplitRHS(self, vecs: Sequence[Any], theta: Callable[..., Any], vectorized: bool = False) -> None:
        """b(p) = sum of ``theta(p)[k] * vecs[k]``, with Vecs or dense Mats."""
        if theta is None:
            raise TypeError("theta must be callable, not None: for a constant right-hand side call setRHS")
        self._editable.set_split_rhs(vecs, theta, vectorized)
        self._discard()

    def setRHSFunction(self, rhs: Callable[..., Any]) -> None:
        """For a split operator: ``rhs(snap, p, idx)`` returns b(p)[idx], for rows that this rank owns."""
        self._editable.set_rhs_function(rhs, weakref.ref(self))
        self._discard()

    def setFunction(
        self,
        assemble: Callable[..., Any],
        A: PETSc.Mat | None,
        b: PETSc.Vec | PETSc.Mat,
        learn: bool = False,
        *,
        patch: Callable[..., Any] | None = None,
    ) -> None:
        """``assemble(snap, p, A, b)`` fills the whole system on all ranks; the final assembly is done for it.

        With A None it fills only b, for a split operator. ``learn`` looks for a split form over the range of
        the snapshot and training parameters, after which points in that range assemble nothing.
        ``patch(snap, rows)`` is for adapters, and may change: see ``problems.patches.Patch``.
        """
        self._editable.set_function(assemble, A, b, bool(learn), patch, weakref.ref(self))
        self._discard()

    def setRowFunction(self, rows: Callable[..., Any], size: Any) -> None:
        """``rows(snap, p, idx)`` returns ``(A(p)[idx, :], b(p)[idx])`` for global rows that this rank owns.

        The rows may be dense or SciPy sparse. The function must not communicate. ``size`` is N, (n, N), or
        ((m, M), (n, N)) for a rectangular operator.
        """
        self._editable.set_row_function(rows, size, weakref.ref(self))
        self._discard()

    def setElementFunction(
        self,
        elements: Callable[..., Any],
        cell_dofs: Any,
        size: Any,
        dirichlet: Any = None,
        values: Any = 0.0,
        learn: bool = False,
    ) -> None:
        """``elements(snap, p, cells)`` returns the matrices (m, k, k) and vectors (m, k) of m local cells.

        ``cell_dofs`` has a row of k global unknowns for each cell of this rank; negative ones are left out.
        No cell may be on two ranks. ``size`` is N or (n, N). The unknowns ``dirichlet``, which any rank may
        name, take ``values``: a number, one each, or a function ``values(snap, p, dofs)`` of some of them.
        Neither function may communicate. ``learn`` is as in `setFunction`.
        """
        self._editable.set_element_function(
            elements, cell_dofs, size, dirichlet, values, bool(learn), weakref.ref(self)
        )
        self._discard()

    def setFields(self, index_sets: Any) -> None:
        """Name the fields in which errors are measured: a list of PETSc.IS, or of arrays of global indices.

        Unknowns in none of them form one more field. None has the fields found again.
        """
        self._editable.set_fields(index_sets)
        self._discard()

    def setInnerProduct(self, M: PETSc.Mat | None) -> None:
        """Measure errors in x by the Hermitian definite M, such as a mass matrix, and not by the 2-norm."""
        self._editable.set_inner_product(M)
        self._discard()

    def setRowWeights(self, v: PETSc.Vec | None) -> None:
        """Multiply each equation by its positive entry of v, in place of the scales that are found."""
        self._editable.set_row_weights(v)
        self._discard()
