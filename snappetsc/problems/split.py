"""A(p) = sum of theta_k(p) A_k."""

from typing import Any

import numpy as np

from ..kernel.pencil import Pencil
from ..online.parameters import Coefficients, NotFinite
from ..parallel.collectives import concatenate, together
from ..parallel.layout import Layout
from ..runtime import PETSc
from .petsc_data import adjoint_product, is_dense, multiply, read_rows
from .protocol import Action, LinearSystem, Restriction
from .rhs import AssembledRHS, RowRHS, SplitRHS, coefficients_at
from .sparse import SparseTerms
from .tall import StoredTall, Tall, real_if_possible


class SplitProblem:
    """A split operator with a right-hand side of any form.

    Products with sparse terms are streamed. With a dense or shell term they use MatMult and are stored.
    """

    def __init__(
        self,
        mats: list[PETSc.Mat],
        theta: Coefficients,
        rhs: SplitRHS | RowRHS | AssembledRHS,
        rows: Layout,
        columns: Layout,
    ) -> None:
        self.rows, self.columns = rows, columns
        self.theta, self.rhs, self.kept = theta, rhs, rhs.kept
        self.mats = mats
        self.sparse: SparseTerms | None = None
        terms: list[Any] = [None if is_dense(mat) else read_rows(mat) for mat in mats]
        with together(rows.comm):
            for k, term in enumerate(terms):
                if term is not None and not np.isfinite(term.data).all():
                    raise ValueError(f"mats[{k}] of the split operator holds NaN or infinity")
        if all(term is not None for term in terms):
            for term in terms:
                term.data = real_if_possible(rows.comm, term.data)
                term.eliminate_zeros()  # they would spoil the ordering of a factorisation
            self.sparse = SparseTerms(terms, columns)

    @property
    def rhs_shape(self) -> tuple[int, ...]:
        return self.rhs.shape

    def defined(self, ps: np.ndarray) -> np.ndarray:
        """The parameters at which no coefficient has a pole."""

        def finite(part: np.ndarray) -> bool:
            try:
                with together(self.rows.comm), np.errstate(all="ignore"):
                    self.theta(part)
                    if isinstance(self.rhs, SplitRHS):
                        self.rhs.phi(part)
            except NotFinite:
                return False
            return True

        return ps if finite(ps) else ps[[finite(ps[k : k + 1]) for k in range(len(ps))]]

    def system(self, p: Any) -> LinearSystem:
        return self.combination(coefficients_at(self.theta, p, self.rows), self.rhs.local(p))

    def combination(self, theta: np.ndarray, rhs: np.ndarray) -> LinearSystem:
        """The system with any coefficients."""
        if self.sparse is not None:
            return LinearSystem(self.sparse.whole(theta), rhs, self.sparse.pattern, self.mats[0])
        matrix: Any = 0
        for factor, mat in zip(theta, self.mats):
            term = read_rows(mat)
            if term is None:
                return LinearSystem(self._action(theta), rhs, like=self.mats[0])
            matrix = matrix + factor * (term if isinstance(term, np.ndarray) else term.toarray())
        return LinearSystem(matrix, rhs, like=self.mats[0])

    def _action(self, theta: np.ndarray) -> Action:
        def times(block: np.ndarray, adjoint: bool = False) -> Any:
            factors = theta.conj() if adjoint else theta
            return sum(factor * multiply(mat, block, adjoint) for factor, mat in zip(factors, self.mats))

        return Action(times, lambda block: times(block, True), np.iscomplexobj(theta))

    def image(self, p: Any, basis: np.ndarray) -> Tall:
        theta = coefficients_at(self.theta, p, self.rows)
        if self.sparse is None:
            return StoredTall(np.hstack([self._action(theta).times(basis), self.rhs.local(p)]))
        return self.sparse.image(theta[np.newaxis], basis, self.rhs.local(p))

    def terms_image(self, basis: np.ndarray, with_rhs: bool = False) -> Tall:
        """[A_1 x_1 ... A_Q x_1, A_1 x_2 ...], then the terms of a split right-hand side if asked for."""
        rhs = (
            self.rhs.terms if with_rhs and isinstance(self.rhs, SplitRHS) else np.empty((self.rows.local, 0))
        )
        if self.sparse is not None:
            return self.sparse.image(np.eye(len(self.mats)), basis, rhs)
        products = np.stack([multiply(mat, basis) for mat in self.mats], axis=2)
        return StoredTall(np.hstack([products.reshape(len(rhs), basis.shape[1] * len(self.mats)), rhs]))

    def termwise(self, theta: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The sum of ``theta[j, k]`` A_k x_j, for each column x_j, without rounding any sum of matrices."""
        if self.sparse is None:
            return np.asarray(sum(multiply(mat, block) * factors for mat, factors in zip(self.mats, theta.T)))
        return self.sparse.termwise(theta, block)

    def adjoint_products(self, block: np.ndarray) -> list[np.ndarray]:
        """Each A_k^H times the local rows of a block."""
        return [adjoint_product(mat, block) for mat in self.mats]

    def pencil(self, columns: np.ndarray) -> Pencil:
        """The pencil of some combinations of the rows of ``terms_image`` with its right-hand side."""
        count = self.rhs.phi.count if isinstance(self.rhs, SplitRHS) else 0
        return Pencil.from_columns(columns, len(self.mats), count, (self.rhs_shape or (1,))[0])

    def sampled_terms(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Some global rows of ``terms_image`` on all ranks: each rank contributes those that it owns."""
        return concatenate(self.rows.comm, self.terms_image(basis, with_rhs=True).take(self.rows.owned(rows)))

    def restrict(self, rows: np.ndarray, basis: np.ndarray, near: Any) -> Restriction:
        pencil = self.pencil(self.sampled_terms(rows, basis))

        def evaluate(ps: np.ndarray) -> np.ndarray:
            if isinstance(self.rhs, SplitRHS):
                with together(self.rows.comm):
                    rhs = np.tensordot(self.rhs.phi(ps), pencil.rhs, 1)
            else:
                rhs = self.rhs.sampled(ps, rows)
            with together(self.rows.comm):
                return np.concatenate([np.tensordot(self.theta(ps), pencil.terms, 1), rhs], axis=2)

        return evaluate
