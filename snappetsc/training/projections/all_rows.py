"""The least residual over all rows: the paper's ApSnap."""

import numpy as np

from ...online.cells import SplitCell
from ...online.levels import Level
from ...online.sampled import SampledCell
from ...problems.protocol import Problem, Restriction
from ...problems.tall import scaled
from ...sampling.selection import Selection
from .protocol import NO_ROWS, every_row
from .residual_terms import ResidualTerms, r_factor


def all_rows(problem: Problem, basis: np.ndarray, scale: np.ndarray | None) -> Restriction:
    """What stands for the sampled rows where none are left out: R factors of the scaled [A(p) X, b(p)]."""
    return lambda ps: np.array([r_factor(problem, scaled(problem.image(p, basis), scale)) for p in ps])


class AllSplitRows:
    """For a split form, the matrices that give the exact residual also give its minimum."""

    def __init__(self, terms: ResidualTerms) -> None:
        self._terms = terms

    def choose_rows(self, basis: np.ndarray, parameters: np.ndarray) -> list[Selection]:
        self._pencils, self._normal = self._terms.of(basis)
        return every_row(parameters)

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> SplitCell:
        return SplitCell(NO_ROWS, 1.0, self._pencils[-1].pencil, self._pencils, self._normal, levels)


class AllEvaluatedRows:
    """Evaluates the whole problem at each point. The residual that it can give is the row-scaled one."""

    def __init__(self, problem: Problem, scale: np.ndarray | None, with_residual: bool) -> None:
        self._problem, self._scale, self._with_residual = problem, scale, with_residual

    def choose_rows(self, basis: np.ndarray, parameters: np.ndarray) -> list[Selection]:
        self._basis = basis
        if not basis.shape[1]:  # a callback shows the number of its right-hand sides only when it runs
            self._problem.image(parameters[0], basis)
        return every_row(parameters)

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> SampledCell:
        size = self._basis.shape[1]
        ones = np.ones(size + (self._problem.rhs_shape or (1,))[0])
        factors = all_rows(self._problem, self._basis, self._scale)
        return SampledCell(NO_ROWS, 1.0, factors, ones, [ones] * self._with_residual, size, levels)
