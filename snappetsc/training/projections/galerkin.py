"""Galerkin's method, X^H A X c = X^H b. For a definite problem it gives the least energy error."""

import numpy as np

from ...kernel.pencil import Pencil
from ...online.cells import SplitCell
from ...online.levels import Level
from ...parallel.collectives import total
from ...problems.split import SplitProblem
from ...problems.tall import Tall, scaled
from ...problems.units import Units
from ...sampling.selection import Selection
from .protocol import NO_ROWS, every_row
from .residual_terms import SKETCH_SPREAD, ResidualTerms

_COLUMNS_AT_ONCE = 32


class GalerkinTerms:
    """X^H A_k X and X^H b for a growing basis. Unless the terms are Hermitian, in the scaled problem."""

    def __init__(self, problem: SplitProblem, units: Units, hermitian: bool) -> None:
        self._problem, self.hermitian, self._scale = problem, hermitian, None
        for each in () if hermitian else (units.rows, units.columns):
            if each is not None:
                self._scale = each if self._scale is None else self._scale * each
        self._terms = np.empty((problem.theta.count, 0, 0))
        self._pencil: Pencil | None = None

    def _tested(self, basis: np.ndarray, tall: Tall) -> np.ndarray:
        sums = np.zeros((basis.shape[1], tall.shape[1]), np.result_type(basis, tall.dtype))
        for rows, block in scaled(tall, self._scale).blocks():
            sums += (block.conj().T @ basis[rows]).conj().T
        return total(self._problem.rows.comm, sums)

    def of(self, basis: np.ndarray) -> Pencil:
        """Collective."""
        problem, count = self._problem, len(self._terms)
        if self._pencil is not None and self._terms.shape[1] == basis.shape[1]:
            return self._pencil
        if not self.hermitian and basis.shape[1] > self._terms.shape[1]:
            self._terms = self._terms[:, :0, :0]  # new rows would need products with the adjoints
        while (size := self._terms.shape[1]) < basis.shape[1]:
            end = min(size + _COLUMNS_AT_ONCE, basis.shape[1]) if self.hermitian else basis.shape[1]
            new = self._tested(basis[:, :end], problem.terms_image(basis[:, size:end]))
            new = new.reshape(end, end - size, count).transpose(2, 0, 1)
            terms = np.empty((count, end, end), np.result_type(new, self._terms))
            terms[:, :size, :size], terms[:, size:, :size] = self._terms, new[:, :size].conj().swapaxes(1, 2)
            terms[:, :, size:] = new
            self._terms = terms
        rhs = problem.pencil(self._tested(basis, problem.terms_image(basis[:, :0], with_rhs=True))).rhs
        self._pencil = Pencil(self._terms, rhs)
        return self._pencil


class Galerkin:
    def __init__(self, terms: GalerkinTerms, residual: ResidualTerms) -> None:
        self._terms, self.residual = terms, residual

    def choose_rows(self, basis: np.ndarray, parameters: np.ndarray) -> list[Selection]:
        self._fit, self._pencils = self._terms.of(basis), self.residual.of(basis)[0]
        return every_row(parameters)

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> SplitCell:
        spread = 1.0 if self.residual.exact else SKETCH_SPREAD
        return SplitCell(NO_ROWS, spread, self._fit, self._pencils, None, levels, True, self._terms.hermitian)
