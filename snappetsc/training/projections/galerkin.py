"""Galerkin's method, X^H A X c = X^H b. For a definite problem it gives the least energy error."""

import numpy as np

from ...kernel.pencil import Pencil
from ...kernel.thin import inner_products
from ...online.cells import SplitCell
from ...online.levels import Level
from ...parallel.collectives import anywhere, total
from ...problems.split import SplitProblem
from ...problems.symmetry import agree, probes
from ...problems.tall import Tall, scaled, stored
from ...problems.units import Units, spread
from ...sampling.selection import Selection
from .protocol import NO_ROWS, every_row
from .residual_terms import SKETCH_SPREAD, ResidualTerms

_COLUMNS_AT_ONCE = 32
# Symmetry is worth a loss of this factor in the precision of the field with the least energy.
_UNEVEN = 2.0**22


def _test_scale(problem: SplitProblem, units: Units, hermitian: bool) -> tuple[np.ndarray | None, bool]:
    """D for a test space D X that treats all fields alike, and whether X^H D A X is Hermitian."""
    if units.rows is None and units.columns is None:
        return None, hermitian
    scale = np.prod([each for each in (units.rows, units.columns) if each is not None], axis=0)
    if not hermitian:
        return scale, False
    layout, column = problem.rows, scale[:, np.newaxis]
    vectors = probes(layout.start, layout.stop)
    before, after = (
        stored(problem.terms_image(np.asfortranarray(each))) for each in (vectors * column, vectors)
    )
    if not anywhere(
        layout.comm, not agree(before, after * column)
    ):  # as with Dirichlet rows, which couple nothing
        return scale, True
    return (None, True) if spread(layout.comm, scale) <= _UNEVEN else (scale, False)


class GalerkinTerms:
    """X^H D A_k X and X^H D b for a growing basis."""

    def __init__(self, problem: SplitProblem, units: Units, hermitian: bool) -> None:
        """Collective."""
        self._problem = problem
        self.scale, self.hermitian = _test_scale(problem, units, hermitian)
        self._terms = np.empty((problem.theta.count, 0, 0))
        self._pencil: Pencil | None = None

    def _tested(self, basis: np.ndarray, tall: Tall) -> np.ndarray:
        sums = np.zeros((basis.shape[1], tall.shape[1]), np.result_type(basis, tall.dtype))
        for rows, block in scaled(tall, self.scale).blocks():
            sums += inner_products(basis[rows], block)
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
        known = 0 if self._pencil is None else self._pencil.rhs.shape[1]
        rhs = problem.pencil(self._tested(basis[:, known:], problem.terms_image(basis[:, :0], True))).rhs
        if self._pencil is not None:
            rhs = np.concatenate([self._pencil.rhs, rhs], axis=1)
        self._pencil = Pencil(self._terms, rhs)
        return self._pencil


class Galerkin:
    def __init__(self, terms: GalerkinTerms, residual: ResidualTerms) -> None:
        self._terms, self.residual = terms, residual

    def choose_rows(self, basis: np.ndarray, parameters: np.ndarray) -> list[Selection]:
        self._fit, self._pencils = self._terms.of(basis), self.residual.of(basis)[0]
        return every_row(parameters)

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> SplitCell:
        interval = 1.0 if self.residual.exact else SKETCH_SPREAD
        return SplitCell(
            NO_ROWS, interval, self._fit, self._pencils, None, levels, True, self._terms.hermitian
        )
